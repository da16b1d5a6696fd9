"""Laws, their polynomials, index sets and the G_i. Nothing here knows of space."""
