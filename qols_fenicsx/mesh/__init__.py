"""Labelled meshes, their bisection and their coarsening."""
