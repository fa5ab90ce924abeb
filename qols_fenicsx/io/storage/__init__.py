"""The file of a stored solution."""
