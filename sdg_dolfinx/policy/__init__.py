"""The tuning values, as frozen dataclasses that give each value's reason.

`python -m benchmarks.sensitivity` moves each value by 30 % and reports what changes. Code therefore
reads a value where it uses it, and never copies one at import.
"""
