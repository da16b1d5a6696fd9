"""Multilevel sampling of whole fields, of flow and plume together, and in time."""
