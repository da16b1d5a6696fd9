"""Ways to cut cells into pieces, other than bisection."""
