"""From links to homographies: pruning, normal equations and the solvers."""
