"""Where the data make the solution rough: interfaces, jumps on the boundary, singular points."""
