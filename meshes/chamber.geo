// A round chamber, open at the top. A pipe of `radius` enters its floor, `shift` off the axis, with
// a `fillet` round the mouth.
SetFactory("OpenCASCADE");
DefineConstant[ radius = 0.3, fillet = 0.15, shift = 0.1, h = 0.35 ];
Cylinder(1) = {0, 0, 0, 0, 0, 1, 1};
Cylinder(2) = {shift, 0, -1, 0, 0, 1, radius};
BooleanUnion(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
e = 1e-3;  d = radius + e;
mouth() = Curve In BoundingBox{shift - d, -d, -e, shift + d, d, e};
fluid() = Fillet{3}{mouth()}{fillet};
Mesh.MeshSizeMax = h;  Mesh.MeshSizeFromCurvature = 8;

inlet() = Surface In BoundingBox{-2, -2, -1 - e, 2, 2, -1 + e};
outlet() = Surface In BoundingBox{-2, -2, 1 - e, 2, 2, 1 + e};
wall() = Surface{:};  wall() -= {inlet(), outlet()};
Physical Surface("inlet") = inlet();
Physical Surface("outlet") = outlet();
Physical Surface("wall") = wall();
Physical Volume("fluid") = fluid();
