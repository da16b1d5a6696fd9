"""A whole adaptive run of example 2, against its own last step, and on two ranks."""

import sdg_dolfinx as sdg

from .measure import at_least, at_most, figure, medians, timed

RTOL = 2e-3  # It takes several million unknowns.


def rows():
    one, two = (medians(run, RTOL, ranks=ranks) for ranks in (1, 2))
    return [
        at_most(
            f"Adaptive run to {one['dofs']:,} unknowns: time over that of its last step",
            one["seconds"] / one["last"],
            4,
            f"{figure(one['seconds'])} s for {one['steps']} steps against {figure(one['last'])} s",
        ),
        at_least(
            "That run: speed on 2 ranks over 1",
            one["seconds"] / two["seconds"],
            1.6,
            f"{figure(two['seconds'])} s, to {two['dofs']:,} unknowns",
        ),
    ]


def run(rtol):
    sdg.solve(sdg.examples.convectivity(), rtol=0, max_dofs=20_000)  # Compiles.
    seconds, solution = timed(lambda: sdg.solve(sdg.examples.convectivity(), rtol=rtol))
    steps = {"steps": len(solution.history), "last": float(solution.history[-1].seconds)}
    return {"seconds": seconds, "dofs": solution.num_dofs, **steps}
