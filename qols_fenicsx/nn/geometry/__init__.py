"""Domains, as cells to integrate over and flat faces."""
