"""The balance of a solution: what enters and leaves, by boundary and by zone."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..galerkin.balance.accounts import ZONE_TERMS, Accounts
from ..mesh.tags import UNTAGGED, Tags
from ..policy.machine import NOISE
from ..ratios import ratio
from .quantity import Quantity
from .readings import Modal, summed


@dataclass(frozen=True, eq=False, repr=False)
class Balance:
    """The terms of a balance by their names. `balance[name]` is `balance.net[name]`.

    Attributes:
        net: What enters by each term less what leaves, as a random number.
        entering: The mean of that, summed over the facets or zones where it is positive.
        leaving: The same where it is negative, as a positive number.
        missing: The sum of all terms, which is the error of the linear solves.
    """

    net: dict[str, Quantity]
    entering: dict[str, float]
    leaving: dict[str, float]
    missing: Quantity

    def __getitem__(self, name: str) -> Quantity:
        """Return what enters by one term, net."""
        if name not in self.net:
            raise KeyError(f"{name!r} is no term of the balance, which has {list(self.net)}")
        return self.net[name]

    def __repr__(self) -> str:
        """Print the table."""
        entering, leaving = sum(self.entering.values()), sum(self.leaving.values())
        rows = {
            name: (self.entering[name], self.leaving[name], net.mean, net.std)
            for name, net in self.net.items()
        }
        width = max(map(len, [*rows, "missing"]))
        lines = [" " * width + "".join(f"{title:>13}" for title in ("in", "out", "net", "std"))]
        for name, numbers in (*rows.items(), ("total", (entering, leaving))):
            shown = (x if abs(x) > NOISE * entering else 0 for x in numbers)
            lines.append(f"{name:<{width}}" + "".join(f"{x:13.6g}" for x in shown))
        share = ratio(abs(self.missing.mean), max(entering, leaving))
        lines.append(f"{'missing':<{width}}{self.missing.mean:39.2g}  ({share:.0e} of the total)")
        return "\n".join(lines)


class Term(NamedTuple):
    """Some columns of the outflow, and the place of each: the two sides of a facet share one."""

    columns: np.ndarray
    places: np.ndarray
    is_named: bool = False  # By the user, who then looks for it even if it is zero.


def balance_of(solution: Modal) -> Balance:
    """Return the balance of the whole domain. Unnamed terms that are round-off are left out."""
    accounts = Accounts(solution.refined_mesh.root)
    terms = dict(_terms(accounts))
    every = np.concatenate([term.columns for term in terms.values()])
    missing = -1.0 * summed(solution, every, "balance")
    sizes = np.linalg.norm(solution.outflow, axis=0)
    net, entering, leaving = {}, {}, {}
    for name, (columns, places, is_named) in terms.items():
        if is_named or sizes[columns].sum() > NOISE * sizes[every].sum():
            outward = np.bincount(places, solution.outflow[0, columns])
            net[name] = -1.0 * summed(solution, columns, "balance")
            entering[name] = float((-outward).clip(0).sum())
            leaving[name] = float(outward.clip(0).sum())
    if solution.storing is not None:  # As in MODFLOW, what is taken into storage leaves.
        rate = float(solution.storing[0])
        net["storage"] = Quantity(-solution.storing, solution.basis, np.array(sizes[every].sum()))
        entering["storage"], leaving["storage"] = max(-rate, 0.0), max(rate, 0.0)
        missing = missing + net["storage"]
    return Balance(net, entering, leaving, missing)


def _terms(accounts: Accounts) -> Iterator[tuple[str, Term]]:
    """Yield each term with its name. A facet is named by its tag, or else by its condition."""
    root = accounts.root
    left = accounts.open
    for tags in filter(None, (root.facet_tags, root.conditions)):
        for tag in np.unique(tags.values[left & (tags.values != UNTAGGED)]):
            sides = left & (tags.values == tag)
            yield _name(tags, tag, "facet"), _by_facet(accounts, sides)._replace(is_named=True)
            left = left & ~sides
    yield "other boundary", _by_facet(accounts, left)

    columns = np.arange(accounts.in_zones.start, accounts.in_zones.stop).reshape(
        -1, len(ZONE_TERMS)
    )
    for term, of_zones in zip(ZONE_TERMS, columns.T, strict=True):
        for tag, column in zip(accounts.zones, of_zones, strict=True):
            zone = "" if tag == UNTAGGED else f" in {_name(root.cell_tags, tag, 'cell')}"
            yield term + zone, Term(column[None], np.zeros(1, dtype=int))


def _by_facet(accounts: Accounts, sides: np.ndarray) -> Term:
    return Term(accounts.columns[sides], accounts.root.facets[sides])


def _name(tags: Tags, tag: int, kind: str) -> str:
    return next((name for name, number in tags.names.items() if number == tag), f"{kind} tag {tag}")
