// An axisymmetric nozzle whose wall is a spline through a throat of radius `throat` at x = `place`.
SetFactory("OpenCASCADE");
DefineConstant[ throat = 0.5, place = 0, exit = 0.8, h = 0.15 ];
Point(1) = {-2, 0, 0};  Point(2) = {2, 0, 0};  Point(3) = {2, exit, 0};
Point(4) = {1.2, 0.8 * exit + 0.2 * throat, 0};  Point(5) = {place, throat, 0};
Point(6) = {-1.2, 0.9, 0};  Point(7) = {-2, 1, 0};
Line(1) = {1, 2};  Line(2) = {2, 3};  Spline(3) = {3:7};  Line(4) = {7, 1};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
MeshSize{:} = h;

Physical Curve("axis") = {1};
Physical Curve("outlet") = {2};
Physical Curve("wall") = {3};
Physical Curve("inlet") = {4};
Physical Surface("fluid") = {1};
