"""A part: its mesh with its faces and solids, what a key selects, and its CAD model."""
