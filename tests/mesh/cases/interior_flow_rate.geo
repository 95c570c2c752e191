// A channel with a measuring line across it.
h = 0.25;
Point(1) = {0, 0, 0, h}; Point(2) = {2, 0, 0, h}; Point(3) = {2, 1, 0, h}; Point(4) = {0, 1, 0, h};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4};
Point(5) = {1, 0, 0, h}; Point(6) = {1, 1, 0, h};
Line(5) = {1, 5}; Line(6) = {5, 6}; Line(7) = {6, 4}; Line(8) = {5, 2}; Line(9) = {3, 6};
Curve Loop(2) = {5, 6, 7, 4}; Curve Loop(3) = {8, 2, 9, -6}; Plane Surface(1) = {2}; Plane Surface(2) = {3};
Physical Curve("in") = {4}; Physical Curve("out") = {2};
Physical Curve("wall") = {5, 7, 8, 9}; Physical Curve("section") = {6}; Physical Surface("fluid") = {1, 2};
