// Two spheres on the x axis, in a ball of fluid, in the meridian plane. Together they have the
// volume of two spheres of this radius, and the head has this share of it.
DefineConstant[ distance = 4, share = 0.5, radius = 1, outer = 1000, h = 0.3 ];
x[] = {-distance / 2, distance / 2, 0};
r[] = {radius * (2 - 2 * share)^(1 / 3), radius * (2 * share)^(1 / 3), outer};
For i In {0:2}
  n = 10 * (i + 1);
  Point(n) = {x[i], 0, 0};  Point(n + 1) = {x[i] - r[i], 0, 0};
  Point(n + 2) = {x[i], r[i], 0};  Point(n + 3) = {x[i] + r[i], 0, 0};
  Circle(n + 1) = {n + 1, n, n + 2};  Circle(n + 2) = {n + 2, n, n + 3};
EndFor
Line(1) = {31, 11};  Line(2) = {13, 21};  Line(3) = {23, 33};
Curve Loop(1) = {1, 11, 12, 2, 21, 22, 3, -32, -31};  Plane Surface(1) = {1};

Physical Curve("tail") = {11, 12};  Physical Curve("head") = {21, 22};
Physical Curve("far") = {31, 32};  Physical Curve("axis") = {1:3};  Physical Surface("fluid") = {1};

// Cells grow in proportion to the distance, so a far wall costs few of them.
Field[1] = MathEval;
Field[1].F = Sprintf("%g + 0.4 * abs(sqrt((abs(x) - %g)^2 + y^2) - %g)", h, distance / 2, radius);
Background Field = 1;  Mesh.MeshSizeExtendFromBoundary = 0;
