"""Data that are not affine in the variables: their values, ranges and chaos coefficients."""
