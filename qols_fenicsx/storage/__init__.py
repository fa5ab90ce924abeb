"""Solutions with their meshes, in files from which a run can go on."""
