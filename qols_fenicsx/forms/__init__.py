"""UFL on a labelled mesh: compiling it, sampling it, and carrying it through refinement."""
