// A channel of `width` that turns three times, round bends of mean `radius`, between straight `leg`s.
SetFactory("OpenCASCADE");
DefineConstant[ width = 0.4, radius = 0.5, leg = 2, h = 0.15 ];
For i In {0:3}
  Rectangle(1 + i) = {0, 2 * radius * i - width / 2, 0, leg, width};
EndFor
For i In {0:2}
  x = leg * (1 - i % 2);  y = radius * (2 * i + 1);
  Disk(20) = {x, y, 0, radius + width / 2};
  Disk(21) = {x, y, 0, radius - width / 2};
  Rectangle(22) = {x - 2 * (1 - i % 2), y - 2, 0, 2, 4};
  BooleanDifference(10 + i) = { Surface{20}; Delete; }{ Surface{21, 22}; Delete; };
EndFor
fluid() = BooleanUnion{ Surface{1}; Delete; }{ Surface{2:4, 10:12}; Delete; };
MeshSize{:} = h;

e = 1e-3;  d = width / 2 + e;
inlet() = Curve In BoundingBox{-e, -d, -e, e, d, e};
outlet() = Curve In BoundingBox{-e, 6 * radius - d, -e, e, 6 * radius + d, e};
wall() = Abs(CombinedBoundary{ Surface{fluid()}; });  wall() -= {inlet(), outlet()};
Physical Curve("inlet") = inlet();
Physical Curve("outlet") = outlet();
Physical Curve("wall") = wall();
Physical Surface("fluid") = fluid();
