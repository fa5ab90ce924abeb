"""Domains, mesh files, bisection and boundary-coarsened meshes."""
