"""The program that `cad.py` runs to mesh a model. It imports nothing that would start MPI."""
