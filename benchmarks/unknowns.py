"""The unknowns that a tolerance in the energy norm takes."""

import sdg_dolfinx as sdg
from tests.whole_runs.test_examples import cosine_benchmark

from .measure import Row, isolated


def rows():
    for name, count in isolated(counts).items():
        yield Row(f"Unknowns of {name}", f"{count:,}")


def counts():
    example = sdg.examples.convectivity
    runs = {
        "example 2, degree 1, 19 %": (example(), {"degree": 1, "rtol": 0.19}),
        "example 2, degree 3, 1 %": (example(), {"degree": 3, "rtol": 0.01}),
    }
    for viscosity in (1e-4, 1e-8):
        problem = example(viscosity=viscosity, terms=3)
        runs[f"example 2, 3 terms, viscosity {viscosity:g}, 5 %"] = problem, {"rtol": 0.05}
    for degree in (1, 2):
        options = {"degree": degree, "rtol": 0, "atol": 0.003}
        runs[f"the cosine benchmark, degree {degree}, atol 0.003"] = cosine_benchmark(20), options
    found = {}
    for name, (problem, options) in runs.items():
        solution = sdg.solve(problem, target="energy", **options)
        assert solution.converged
        found[name] = solution.num_dofs
    return found
