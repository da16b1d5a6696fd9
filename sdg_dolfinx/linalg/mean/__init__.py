"""Solves with the mean matrix K_0, by factors or by iteration."""
