"""The telescoping sum over the levels, and its errors."""
