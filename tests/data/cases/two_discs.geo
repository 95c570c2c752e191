// Two discs in the unit square.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1}; Disk(2) = {0.3, 0.35, 0, 0.15}; Disk(3) = {0.72, 0.68, 0, 0.12};
BooleanDifference(4) = {Surface{1}; Delete;}{Surface{2, 3}; Delete;};
e = 1e-3; MeshSize{:} = 0.2; Mesh.MeshSizeFromCurvature = 10;
Physical Curve("left") = Curve In BoundingBox{-e, -e, -e, e, 2, e};
Physical Curve("right") = Curve In BoundingBox{1 - e, -e, -e, 2, 2, e};
Physical Curve("bottom") = Curve In BoundingBox{-e, -e, -e, 2, e, e};
Physical Curve("top") = Curve In BoundingBox{-e, 1 - e, -e, 2, 2, e};
Physical Curve("large") = Curve In BoundingBox{0.1, 0.1, -e, 0.55, 0.55, e};
Physical Curve("small") = Curve In BoundingBox{0.5, 0.5, -e, 0.9, 0.9, e};
Physical Surface("fluid") = {4};
