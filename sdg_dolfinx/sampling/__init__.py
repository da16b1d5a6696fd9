"""Solves at given values of the variables, and their statistics."""
