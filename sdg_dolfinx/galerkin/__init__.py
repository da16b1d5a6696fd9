"""The stochastic Galerkin system: forms, assembly, the shell matrix and its solver."""
