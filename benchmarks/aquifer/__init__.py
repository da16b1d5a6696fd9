"""The rough aquifer, against a multilevel script in SciPy and against MODFLOW 6."""
