"""Mesh files of every format, read into a `Domain`."""
