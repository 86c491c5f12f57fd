"""From a solution to covariances, curves and checks."""
