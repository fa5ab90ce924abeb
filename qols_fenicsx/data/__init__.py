"""Users' data, as fields that follow a mesh through refinement."""
