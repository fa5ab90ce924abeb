"""Rules of integration on the cells and faces of a domain."""
