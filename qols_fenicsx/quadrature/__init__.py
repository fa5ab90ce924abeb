"""Rules on cells and facets, and integrals that know their own error."""
