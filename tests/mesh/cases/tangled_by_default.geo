// Valid at order 1, but Gmsh tangles a cell at order 3.
h = 0.25;
Point(1) = {0, 0, 0, h}; Point(2) = {2, 0, 0, h}; Point(3) = {2, 1, 0, h}; Point(4) = {0, 1, 0, h};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4};
Point(5) = {1, 0.4, 0, h}; Point(6) = {1.3, 0.4, 0, h}; Point(7) = {0.7, 0.4, 0, h};
Circle(5) = {6, 5, 7}; Circle(6) = {7, 5, 6}; Curve Loop(2) = {5, 6}; Transfinite Curve{5, 6} = 3;
Plane Surface(1) = {1, 2};
Physical Curve("in") = {4}; Physical Curve("out") = {2};
Physical Curve("wall") = {1, 3, 5, 6};
Physical Surface("fluid") = {1};
