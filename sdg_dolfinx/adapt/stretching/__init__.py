"""Chooses where cells are stretched: along walls that have a layer, and along inner layers."""
