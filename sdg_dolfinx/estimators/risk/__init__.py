"""Probabilities of goals, by importance sampling."""
