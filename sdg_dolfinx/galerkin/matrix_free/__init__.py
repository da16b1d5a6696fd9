"""Products with K_i that are not assembled."""
