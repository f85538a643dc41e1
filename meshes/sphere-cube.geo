// The particle of the `sphere-cube` case as a gmsh source: a start for shapes of your own.
//
//     gmsh -2 sphere-cube.geo -o sphere-cube.stl
//
// makes a surface for a body with shape = "stl". The `dolfinx` solver needs no such file: it
// builds its gmsh model from the case.
SetFactory("OpenCASCADE");

Sphere(1) = {1.8, 1.8, 2.8, 0.5};
Box(2) = {1.85, 1.85, 2.85, 0.65, 0.65, 0.65};
BooleanUnion{ Volume{1}; Delete; }{ Volume{2}; Delete; }

Mesh.MeshSizeMax = 0.05;
