// The swimmer as a user would write it, with no cell sizes and no guide lines.
SetFactory("OpenCASCADE");
DefineConstant[ mu1 = 0, mu2 = 0 ];
down = -0.0372 * mu1^2 + 0.0968 * mu1 + 0.25;
up = (1 / 32 - down^3)^(1 / 3);
centre = 1.5 - mu2 / 2;
Rectangle(1) = {-6, 0, 0, 12, 2};
Disk(2) = {-centre, 0, 0, up};
Disk(3) = {centre, 0, 0, down};
BooleanDifference{ Surface{1}; Delete; }{ Surface{2, 3}; Delete; }
e = 1e-3;
Physical Curve("inlet") = Curve In BoundingBox{-7, -e, -e, -6 + e, 3, e};
Physical Curve("outlet") = Curve In BoundingBox{6 - e, -e, -e, 7, 3, e};
Physical Curve("wall") = Curve In BoundingBox{-7, 2 - e, -e, 7, 3, e};
Physical Curve("axis") = Curve In BoundingBox{-7, -e, -e, 7, e, e};
Physical Curve("upstream") = Curve In BoundingBox{-centre - up - e, -e, -e, -centre + up + e, 1, e};
Physical Curve("downstream") = Curve In BoundingBox{centre - down - e, -e, -e, centre + down + e, 1, e};
Physical Surface("fluid") = Surface{:};
