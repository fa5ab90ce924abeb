"""The problems, and their least-squares functionals in UFL."""
