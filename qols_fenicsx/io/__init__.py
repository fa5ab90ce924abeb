"""Files: meshes and CAD parts in, results out, and solutions out and in again."""
