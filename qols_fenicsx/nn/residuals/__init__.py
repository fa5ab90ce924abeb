"""Residuals measured against linear test spaces, which makes a loss a sum of squares."""
