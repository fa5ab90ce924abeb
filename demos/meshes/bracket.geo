// An angle with a fillet and a bore, in millimetres.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 80, 40, 60};
Box(2) = {10, 0, 0, 70, 40, 40};
Box(3) = {20, 0, 0, 60, 40, 50};
Cylinder(4) = {20, 0, 40, 0, 40, 0, 10};
Cylinder(5) = {58, 20, 40, 0, 0, 30, 9};
BooleanDifference(6) = {Volume{1}; Delete;}{Volume{2:5}; Delete;};

Physical Surface("back") = Surface In BoundingBox{-1, -1, -1, 1, 41, 61};
Physical Surface("bore") = Surface In BoundingBox{48, 10, 49, 68, 30, 61};
Physical Volume("steel") = {6};
