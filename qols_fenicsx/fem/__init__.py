"""Finite element spaces, their norms, and the values and integrals of UFL expressions."""
