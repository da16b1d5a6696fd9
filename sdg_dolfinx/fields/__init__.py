"""Random inputs, covariances and Karhunen-Loève expansions. Nothing here knows of the PDE."""
