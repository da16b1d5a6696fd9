"""Tolerances on single numbers: their errors from richer solves, and places from adjoints."""
