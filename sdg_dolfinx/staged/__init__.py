"""Runs of several stages or in time: the Galerkin method for them, and the choice of a method."""
