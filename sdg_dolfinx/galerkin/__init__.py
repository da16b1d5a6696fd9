"""The stochastic Galerkin system: forms, scheme, projected data and assembly."""
