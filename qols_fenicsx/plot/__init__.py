"""Pictures of fields, meshes, tags and convergence."""
