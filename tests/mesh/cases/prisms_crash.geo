// One layer of prisms, which Gmsh cannot generate at order 3 in one step.
h = 0.25;
Point(1) = {0, 0, 0, h}; Point(2) = {2, 0, 0, h}; Point(3) = {2, 1, 0, h}; Point(4) = {0, 1, 0, h};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
v[] = Extrude {0, 0, 0.1} { Surface{1}; Layers{1}; Recombine; };
Physical Surface("all") = {1, v[0], v[{2:5}]}; Physical Volume("fluid") = {v[1]};
