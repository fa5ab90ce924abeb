"""The data of each PDE, checked and carried through refinement."""
