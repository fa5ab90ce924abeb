"""Natural frequencies and their modes."""
