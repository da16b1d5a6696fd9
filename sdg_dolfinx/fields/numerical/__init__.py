"""Eigenpairs of any covariance on any domain, on background splines."""
