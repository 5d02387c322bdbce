"""Solving estimating equations, on the sample and on its replicates, and the covariance of the solution."""
