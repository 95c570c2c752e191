// One cell of a cubic array of spheres.
SetFactory("OpenCASCADE");
DefineConstant[ radius = 0.17, h = 0.3 ];
Box(1) = {-0.5, -0.5, -0.5, 1, 1, 1};  Sphere(2) = {0, 0, 0, radius};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
a = 0.499;  b = 0.501;
ball() = Surface In BoundingBox{-a, -a, -a, a, a, a};
MeshSize{:} = h;  MeshSize{PointsOf{Surface{ball()};}} = 0.3 * h;

Physical Surface("sphere") = ball();  Physical Volume("fluid") = {3};
Physical Surface("left") = Surface In BoundingBox{-b, -b, -b, -a, b, b};
Physical Surface("right") = Surface In BoundingBox{a, -b, -b, b, b, b};
Physical Surface("bottom") = Surface In BoundingBox{-b, -b, -b, b, -a, b};
Physical Surface("top") = Surface In BoundingBox{-b, a, -b, b, b, b};
Physical Surface("back") = Surface In BoundingBox{-b, -b, -b, b, b, -a};
Physical Surface("front") = Surface In BoundingBox{-b, -b, a, b, b, b};
