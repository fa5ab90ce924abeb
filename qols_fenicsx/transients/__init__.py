"""Elliptic problems in time: the integrators, the adaptive loop and its result."""
