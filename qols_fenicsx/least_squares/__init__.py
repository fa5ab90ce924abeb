"""From residuals in UFL to a saddle point, its solution and its estimator."""
