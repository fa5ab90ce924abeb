// A cylinder of radius 1 in a channel of width 4.
SetFactory("OpenCASCADE");
Rectangle(1) = {-15, -2, 0, 30, 4};
Disk(2) = {0, 0, 0, 1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};

cylinder() = Curve In BoundingBox{-1.1, -1.1, -1, 1.1, 1.1, 1};
inlet() = Curve In BoundingBox{-15.1, -3, -1, -14.9, 3, 1};
outlet() = Curve In BoundingBox{14.9, -3, -1, 15.1, 3, 1};
walls() = Curve{:};
walls() -= {cylinder(), inlet(), outlet()};
Physical Curve("cylinder") = cylinder();
Physical Curve("inlet") = inlet();
Physical Curve("outlet") = outlet();
Physical Curve("walls") = walls();
Physical Surface("fluid") = {3};
