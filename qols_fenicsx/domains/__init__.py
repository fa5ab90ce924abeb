"""The domains that users hold, and the ways from one of their meshes to the next."""
