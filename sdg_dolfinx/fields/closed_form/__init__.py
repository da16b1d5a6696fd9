"""Eigenpairs of the separable exponential covariance on a box, and long sums of them."""
