"""Galerkin's method for a weak form, which is least squares with minimal test spaces."""
