"""Meshes, and polynomials on their cells. Nothing here knows of randomness or of the PDE."""
