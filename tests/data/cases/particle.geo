// An ellipse with half-axes a and b at (0, e), in the box |x| < L, |y| < H.
DefineConstant[ a = 0.3, b = 0.3, e = 0, L = 8, H = 1, near = 0.06, far = 0.6 ];
Point(1) = {-L, -H, 0, far}; Point(2) = {L, -H, 0, far}; Point(3) = {L, H, 0, far}; Point(4) = {-L, H, 0, far};
Point(5) = {0, e, 0}; Point(6) = {a, e, 0, near}; Point(7) = {0, e + b, 0, near};
Point(8) = {-a, e, 0, near}; Point(9) = {0, e - b, 0, near};
For i In {1:4}
  Line(i) = {i, i % 4 + 1}; Ellipse(4 + i) = {5 + i, 5, 6, 6 + i % 4};
EndFor
Curve Loop(1) = {1:4}; Curve Loop(2) = {5:8}; Plane Surface(1) = {1, 2};
Physical Curve("inlet") = {4}; Physical Curve("outlet") = {2}; Physical Curve("walls") = {1, 3};
Physical Curve("particle") = {5:8}; Physical Surface("fluid") = {1};
Field[1] = MathEval; Field[1].F = Sprintf("min(%g, %g + 0.3 * abs(sqrt(x^2 + (y - (%g))^2) - %g))", far, near, e, b);
Background Field = 1; Mesh.MeshSizeExtendFromBoundary = 0;
