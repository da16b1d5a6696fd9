"""Benchmarks of sdg_dolfinx: `python -m benchmarks [NAME ...]`. See docs/performance.md."""
