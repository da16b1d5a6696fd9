"""The equation, its boundary conditions and its data, checked and ready to be sampled."""
