"""Linear solvers, with one preconditioner for each norm."""
