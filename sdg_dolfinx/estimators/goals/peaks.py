"""The greatest value of a discrete function, and where it takes it."""

from typing import Any

import numpy as np

from ...mesh import simplex
from ...mesh.refined import RefinedMesh
from ...parallel import total
from ...policy.machine import batches
from .regressed import Rule

FINALISTS = 4  # The cells with the greatest values on a coarse lattice are searched on a fine one,
DIVISIONS = {2: 36, 3: 12}  # which misses a parabola's top by 0.1 % or 1 % of its rise in a cell.


class Peak:
    """The maximum over the cells with some tags. Methods are collective.

    Functions are given as rows (rows, owned cells, size).
    """

    def __init__(self, mesh: RefinedMesh, degree: int, where: Any) -> None:
        inside = np.ones(len(mesh.root.cells), dtype=bool)
        if where is not None:
            inside = mesh.root.cell_tags.find(where, "where")
        self._mesh = mesh
        self._cells = np.flatnonzero(inside[mesh.root_cells[: mesh.num_owned]])
        self._lattice = simplex.lattice(mesh.dim, DIVISIONS[mesh.dim])
        self._coarse = simplex.basis(degree, simplex.lattice(mesh.dim, degree + 1))
        self._fine = simplex.basis(degree, self._lattice)

    def __call__(self, functions: np.ndarray) -> np.ndarray:
        """Return that of each function."""
        return np.max(self._mesh.comm.allgather(self._search(functions)[0]), axis=0)

    def located(self, functions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the basis at their peaks, averaged (owned cells, size), and the first's peak."""
        mesh = self._mesh
        values, cells, nodes = self._search(functions)
        mine = np.argmax(mesh.comm.allgather(values), axis=0) == mesh.comm.rank
        load = np.zeros(functions.shape[1:])
        np.add.at(load, cells[mine], self._fine[nodes[mine]] / len(functions))
        point = self._lattice[nodes[0]] @ mesh.vertices[cells[0]] if mine[0] else np.zeros(mesh.dim)
        return load, total(mesh.comm, point)

    def modes(self, coefficients: np.ndarray, rule: Rule) -> tuple[np.ndarray, np.ndarray]:
        """Return the modes of the maximum from those of u, and its values at the rule's points."""
        comm = self._mesh.comm
        load, _ = self.located(coefficients[:1])
        at_mean_peak = total(comm, np.einsum("mck,ck->m", coefficients, load))
        mine = [
            self._search(np.tensordot(rule.table[rows], coefficients, 1))[0]
            for rows in batches(len(rule.table), load.size)
        ]
        values = np.max(comm.allgather(np.concatenate(mine)), axis=0)
        return rule.corrected(at_mean_peak, values), values

    def _search(self, functions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return this rank's greatest value of each function, its cell and its lattice point."""
        values = np.full(len(functions), -np.inf)
        cells, nodes = np.zeros((2, len(functions)), dtype=int)
        count = min(FINALISTS, len(self._cells))
        work = len(self._cells) * len(self._coarse) + count * len(self._fine)
        for rows in batches(len(functions), work) if count else ():
            tops = (self._coarse @ functions[rows, self._cells].swapaxes(1, 2)).max(axis=1)
            finalists = self._cells[np.argpartition(-tops, count - 1, axis=1)[:, :count]]
            each = np.arange(len(tops))
            found = functions[rows][each[:, None], finalists] @ self._fine.T
            best, nodes[rows] = np.divmod(
                found.reshape(len(each), -1).argmax(axis=1), len(self._fine)
            )
            values[rows] = found[each, best, nodes[rows]]
            cells[rows] = finalists[each, best]
        return values, cells, nodes
