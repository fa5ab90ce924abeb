"""Spaces, norms and residuals in UFL, written with public names alone."""
