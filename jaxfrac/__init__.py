"""Fast, differentiable solvers for time-fractional integro-PDEs."""
