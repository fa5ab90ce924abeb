SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Rectangle(2) = {-0.3, -2, 0, 0.6, 1.5};
BooleanUnion{Surface{1}; Delete;}{Surface{2}; Delete;}
