// The cross-section of an aluminium heat sink with a copper insert, in metres.
// Mesh it with: gmsh -2 heat_sink.geo
SetFactory("OpenCASCADE");
mm = 1e-3;
gap = 1e-6;

Rectangle(1) = {-22 * mm, 0, 0, 44 * mm, 6 * mm};
For i In {0 : 5}
  Rectangle(2 + i) = {(-22 + 8.4 * i) * mm, 6 * mm, 0, 2 * mm, 16 * mm};
EndFor
BooleanUnion(10) = {Surface{1}; Delete;}{Surface{2 : 7}; Delete;};
Rectangle(11) = {-10 * mm, 0, 0, 20 * mm, 3 * mm};
Point(101) = {-4 * mm, 0, 0};
Point(102) = {4 * mm, 0, 0};
// Fragments share their nodes, so that heat can pass between them.
BooleanFragments{Surface{10, 11}; Point{101, 102}; Delete;}{}

copper() = Surface In BoundingBox{-10 * mm - gap, -gap, -gap, 10 * mm + gap, 3 * mm + gap, gap};
aluminium() = Surface{:};
aluminium() -= copper();
Physical Surface("copper") = copper();
Physical Surface("aluminium") = aluminium();

air() = Abs(CombinedBoundary{Surface{:};});
air() -= Curve In BoundingBox{-1, -gap, -gap, 1, gap, gap};
Physical Curve("air") = air();
Physical Curve("chip") = Curve In BoundingBox{-4 * mm - gap, -gap, -gap, 4 * mm + gap, gap, gap};

Mesh.MeshSizeMin = 3 * mm;
Mesh.MeshSizeMax = 3 * mm;
Mesh.MshFileVersion = 2.2;
