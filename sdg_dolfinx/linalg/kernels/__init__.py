"""Tuned loops, each tested against its plain formula."""
