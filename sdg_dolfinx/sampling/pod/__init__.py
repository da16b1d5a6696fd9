"""Holds samples in few modes, by proper orthogonal decomposition."""
