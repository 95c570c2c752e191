// One cell of an array of posts, spanned by (1, shift) and (0, 1).
DefineConstant[ radius = 0.3, shift = 0, h = 0.08 ];
Point(1) = {0, 0, 0, h}; Point(2) = {1, shift, 0, h};
Point(3) = {1, 1 + shift, 0, h}; Point(4) = {0, 1, 0, h};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {4, 3}; Line(4) = {1, 4};

y = (1 + shift) / 2;
Point(5) = {0.5, y, 0};
For i In {0:3}
  Point(6 + i) = {0.5 + radius * Cos(i * Pi / 2), y + radius * Sin(i * Pi / 2), 0, 0.75 * h};
EndFor
For i In {0:3}
  Circle(5 + i) = {6 + i, 5, 6 + (i + 1) % 4};
EndFor
Curve Loop(1) = {1, 2, -3, -4}; Curve Loop(2) = {5:8};
Plane Surface(1) = {1, 2};

Periodic Curve{2} = {4} Translate{1, shift, 0};
Periodic Curve{3} = {1} Translate{0, 1, 0};
Physical Curve("left") = {4}; Physical Curve("right") = {2};
Physical Curve("bottom") = {1}; Physical Curve("top") = {3};
Physical Curve("post") = {5:8}; Physical Surface("fluid") = {1};
