// A periodic channel with an ellipse in it, and a thin fin on its floor.
SetFactory("OpenCASCADE");
DefineConstant[ a = 0.22, fin = 0.25, pitch = 1.5 ];
Rectangle(1) = {0, 0, 0, pitch, 1};
Disk(2) = {0.45, 0.55, 0, a, 0.12};
BooleanDifference{ Surface{1}; Delete; }{ Surface{2}; Delete; }
Point(100) = {1.05, 0, 0}; Point(101) = {1.1, fin, 0}; Line(100) = {100, 101};
BooleanFragments{ Surface{:}; Delete; }{ Curve{100}; Delete; }
e = 1e-3;
Physical Curve("west") = Curve In BoundingBox{-e, -e, -e, e, 2, e};
Physical Curve("east") = Curve In BoundingBox{pitch - e, -e, -e, 3, 2, e};
Physical Curve("floor") = Curve In BoundingBox{-e, -e, -e, 3, e, e};
Physical Curve("roof") = Curve In BoundingBox{-e, 1 - e, -e, 3, 2, e};
Physical Curve("egg") = Curve In BoundingBox{0.05, 0.3, -e, 0.9, 0.8, e};
Physical Curve("fin") = {100};
Physical Surface("water") = Surface{:};
