"""Bounds on the error of a solution and of its goals. docs/certificate.md has the proofs."""
