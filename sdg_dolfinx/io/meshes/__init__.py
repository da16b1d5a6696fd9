"""Meshes and their tags from the files of other programs."""
