"""From links to homographies: the normal equations, the solvers, and robust fits."""
