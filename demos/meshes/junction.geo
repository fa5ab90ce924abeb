// The half y < 0 of a pipe of radius 1, with a branch of radius 0.6.
SetFactory("OpenCASCADE");
Cylinder(1) = {-3, 0, 0, 6, 0, 0, 1};
Cylinder(2) = {0, 0, 0, 0, 0, 2.5, 0.6};
BooleanUnion(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Box(4) = {-4, -2, -2, 8, 2, 6};
BooleanIntersection(5) = {Volume{3}; Delete;}{Volume{4}; Delete;};

inlet() = Surface In BoundingBox{-3.01, -2, -2, -2.99, 2, 2};
outlet() = Surface In BoundingBox{2.99, -2, -2, 3.01, 2, 2};
branch() = Surface In BoundingBox{-2, -2, 2.49, 2, 2, 2.51};
middle() = Surface In BoundingBox{-4, -0.01, -2, 4, 0.01, 3};
walls() = Surface{:};
walls() -= {inlet(), outlet(), branch(), middle()};
Physical Surface("inlet") = inlet();
Physical Surface("outlet") = outlet();
Physical Surface("branch") = branch();
Physical Surface("middle") = middle();
Physical Surface("walls") = walls();
Physical Volume("fluid") = {5};
