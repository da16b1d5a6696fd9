"""Σ G_i ⊗ K_i and its solvers. Nothing here knows where the matrices come from."""
