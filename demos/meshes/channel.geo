// A channel of width 1 with a square obstacle that blocks half of it.
// Mesh it with: gmsh -2 channel.geo
SetFactory("OpenCASCADE");
gap = 1e-6;

Rectangle(1) = {-2, 0, 0, 4, 1};
Rectangle(2) = {-0.25, 0, 0, 0.5, 0.5};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};

ends() = Curve In BoundingBox{-2 - gap, -gap, -gap, -2 + gap, 1 + gap, gap};
ends() += Curve In BoundingBox{2 - gap, -gap, -gap, 2 + gap, 1 + gap, gap};
walls() = Curve{:};
walls() -= ends();
Physical Curve("ends") = ends();
Physical Curve("walls") = walls();
Physical Surface("fluid") = {3};

Mesh.MeshSizeMin = 0.3;
Mesh.MeshSizeMax = 0.3;
Mesh.MshFileVersion = 2.2;
