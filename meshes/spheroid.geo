// The half z > 0 of a spheroid along x, in a ball of fluid. It has the volume of a unit sphere.
SetFactory("OpenCASCADE");
DefineConstant[ aspect = 1.7, outer = 40, h = 0.42 ];
long = aspect^(2 / 3);  short = aspect^(-1 / 3);
Sphere(1) = {0, 0, 0, outer, 0, Pi / 2};  Sphere(2) = {0, 0, 0, 1};
Rotate{{0, 1, 0}, {0, 0, 0}, Pi / 2}{Volume{2};}
Dilate{{0, 0, 0}, {long, short, short}}{Volume{2};}
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
near = outer / 2;  all = 2 * outer;
body() = Surface In BoundingBox{-near, -near, -near, near, near, near};
plane() = Surface In BoundingBox{-all, -all, -0.1, all, all, 0.1};
far() = Surface{:};  far() -= {body(), plane()};

Physical Surface("particle") = body();  Physical Surface("plane") = plane();
Physical Surface("far") = far();  Physical Volume("fluid") = {3};
Field[1] = MathEval;
Field[1].F = Sprintf("%g + 0.65 * abs(sqrt((x / %g)^2 + y^2 + z^2) - %g)", h, aspect, short);
Background Field = 1;  Mesh.MeshSizeExtendFromBoundary = 0;
