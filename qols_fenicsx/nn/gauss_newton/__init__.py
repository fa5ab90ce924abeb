"""Gauss-Newton training on polygons.

With linear test spaces the supremum in a loss is a Gram solve, so the min-max problem becomes
nonlinear least squares. Both test spaces here are mesh-free.
"""
