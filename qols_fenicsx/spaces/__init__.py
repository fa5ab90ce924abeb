"""Finite element spaces with their norms: Gram matrices, and maps between spaces."""
