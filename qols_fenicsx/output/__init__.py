"""Point values, result files and pictures of plain DOLFINx functions."""
