"""Compiling UFL, and evaluating it on cells, on facets and at points."""
