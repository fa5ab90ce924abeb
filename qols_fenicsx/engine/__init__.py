"""What the two engines, `least_squares` and `galerkin`, have in common."""
