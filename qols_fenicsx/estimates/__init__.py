"""Estimates of errors, where no bound is proven."""
