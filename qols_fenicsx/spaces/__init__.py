"""Finite element spaces, their norms, and the matrices between them."""
