// A quarter of the channel as a user would write it, with no cell sizes and no guide surfaces.
SetFactory("OpenCASCADE");
DefineConstant[ mu1 = 0, mu2 = 1 ];
radius = (mu1 + 2) / 10;  narrow = 0.5 + mu2;  end = 6.25;  throat = 7 * end / 8;
samples = 60;
For i In {0:samples}
  x = throat * (2 * i / samples - 1);
  Point(100 + i) = {x, (2 + narrow) / 2 + (2 - narrow) / 2 * Cos(Pi * x / throat), 0};
EndFor
Point(1) = {end, narrow, 0};  Point(2) = {end, 0, 0};
Point(3) = {-end, 0, 0};  Point(4) = {-end, narrow, 0};
Spline(1) = {100:100 + samples};
Line(2) = {100 + samples, 1};  Line(3) = {1, 2};  Line(4) = {2, 3};  Line(5) = {3, 4};  Line(6) = {4, 100};
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
Extrude {0, 0, 0.5} { Surface{1}; }
Sphere(2) = {0, 0, 0, radius, -Pi / 2, Pi / 2, Pi / 2};
Rotate {{1, 1, 1}, {0, 0, 0}, 2 * Pi / 3} { Volume{2}; }
BooleanDifference{ Volume{1}; Delete; }{ Volume{2}; Delete; }

e = 1e-3;
inlet() = Surface In BoundingBox{-end - e, -e, -e, -end + e, 9, 9};
outlet() = Surface In BoundingBox{end - e, -e, -e, end + e, 9, 9};
sphere() = Surface In BoundingBox{-radius - e, -e, -e, radius + e, radius + e, radius + e};
symmetry() = Surface In BoundingBox{-9, -e, -e, 9, e, 9};
symmetry() += Surface In BoundingBox{-9, -e, -e, 9, 9, e};
wall() = Surface{:};
wall() -= {inlet(), outlet(), sphere(), symmetry()};
Physical Surface("inlet") = inlet();
Physical Surface("outlet") = outlet();
Physical Surface("wall") = wall();
Physical Surface("sphere") = sphere();
Physical Surface("symmetry") = symmetry();
Physical Volume("fluid") = Volume{:};
