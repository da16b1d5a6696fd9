"""The default estimator, which solves two larger problems roughly."""
