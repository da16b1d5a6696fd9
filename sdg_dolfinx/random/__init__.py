"""Random inputs, index sets and the stochastic matrices. Nothing here knows of the PDE."""
