"""One call of `solve` against plain DOLFINx. Only `heats.py` imports the package."""
