// A channel with its post cut out.
h = 0.25;
Point(1) = {0, 0, 0, h}; Point(2) = {2, 0, 0, h}; Point(3) = {2, 1, 0, h}; Point(4) = {0, 1, 0, h};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4};
Point(5) = {1, 0.5, 0, h}; Point(6) = {1.3, 0.5, 0, 0.08}; Point(7) = {0.7, 0.5, 0, 0.08};
Circle(5) = {6, 5, 7}; Circle(6) = {7, 5, 6}; Curve Loop(2) = {5, 6};
Plane Surface(1) = {1, 2};
Physical Curve("in") = {4}; Physical Curve("out") = {2};
Physical Curve("wall") = {1, 3};
Physical Curve("post") = {5, 6};
Physical Surface("fluid") = {1};
