"""Errors that samples show: those of a sampled result, and the check of a Galerkin one."""
