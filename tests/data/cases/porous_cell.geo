// A periodic channel with a round porous plug, a post, a thin fin, and a section across it.
SetFactory("OpenCASCADE");
DefineConstant[ radius = 0.18, centre = 0.4, fin = 0.25, gate = 1.2 ];
Rectangle(1) = {0, 0, 0, 1.5, 1};
Disk(3) = {0.9, 0.65, 0, 0.15};
BooleanDifference{ Surface{1}; Delete; }{ Surface{3}; Delete; }
Disk(2) = {centre, 0.55, 0, radius};
Point(100) = {0.85, 0, 0}; Point(101) = {0.9, fin, 0}; Line(100) = {100, 101};
Point(102) = {gate, 0, 0}; Point(103) = {gate, 1, 0}; Line(101) = {102, 103};
BooleanFragments{ Surface{1, 2}; Delete; }{ Curve{100, 101}; Delete; }
e = 1e-3;
Physical Curve("west") = Curve In BoundingBox{-e, -e, -e, e, 2, e};
Physical Curve("east") = Curve In BoundingBox{1.5 - e, -e, -e, 3, 2, e};
Physical Curve("floor") = Curve In BoundingBox{-e, -e, -e, 3, e, e};
Physical Curve("roof") = Curve In BoundingBox{-e, 1 - e, -e, 3, 2, e};
Physical Curve("post") = Curve In BoundingBox{0.7, 0.45, -e, 1.1, 0.85, e};
Physical Curve("fin") = {100};
Physical Curve("gate") = {101};
water() = Surface{:}; water() -= {2};
Physical Surface("water") = {water()};
Physical Surface("plug") = {2};
MeshSize{ PointsOf{ Surface{:}; } } = 0.4;
