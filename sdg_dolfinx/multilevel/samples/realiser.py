"""The data of a batch of samples at the points of one level.

All that no sample changes is evaluated once for each set of points, and kept.
"""

from collections.abc import Mapping
from functools import cache, cached_property
from typing import Any

import numpy as np

from ...fields.embedding import MOST_POINTS, Band
from ...fields.graph import fold
from ...fields.inputs import Input, KarhunenLoeve
from ...mesh.points import MeshPoints
from ...mesh.refined import RefinedMesh
from ...mesh.transfer import basis_at, cells_under
from ...policy.estimation import LEVELS
from ...policy.machine import HELD_VALUES
from ...problem.affine import Affine, field_terms, realised
from ...problem.fluxes.flux_datum import FluxDatum
from ...problem.fluxes.unsolved_flux import UnsolvedFlux
from ...problem.nonaffine.arithmetic import as_formula
from ...problem.nonaffine.datum import Datum
from ...problem.nonaffine.leaves import Sample
from ...problem.nonaffine.nodes import AffineLeaf, Leaf, LogAffineLeaf
from .batches import Batch, Randomness
from .whole_field import typical_cell

# Each on its own mesh, at the level's degree: (samples, cells, size, dim).
type Fluxes = Mapping[UnsolvedFlux, tuple[RefinedMesh, np.ndarray]]


class Realiser:
    """Evaluates data on a mesh, for one rank alone.

    Each cell sees a whole field down to `LEVELS.waves` waves for each degree.
    """

    def __init__(self, randomness: Randomness, mesh: RefinedMesh, degree: int) -> None:
        self.randomness = randomness
        self.mesh = mesh
        self.degree = degree
        self._sites: dict[tuple[bytes, ...], _Sites] = {}
        self._pieces: dict[tuple[Datum, _Sites], list[tuple[Any, np.ndarray, _Sites]]] = {}
        self.bands = cache(self._bands)

    def values(self, datum: Datum, points: MeshPoints, batch: Batch, fluxes: Fluxes) -> np.ndarray:
        """Return a datum, (samples, size, simplices, points); it may be a read-only view."""
        formula = as_formula("a datum", datum)
        key = (datum, self._at(points))
        if key not in self._pieces:
            solved = formula.with_solves() if isinstance(formula, FluxDatum) else formula
            pieces = solved.pieces(points)
            self._pieces[key] = [(node, rows, self._at(points[rows])) for node, rows in pieces]
        # Beyond its band a conductivity has the power mean of order 1 − 2 / dim (Matheron).
        power = 1 - 2 / self.mesh.dim if formula.conducts else 1.0
        shape = (batch.draws.count, datum.size, *points.shape)
        result = np.zeros(shape)
        for node, rows, sites in self._pieces[key]:
            found = sites.values(node, batch, fluxes, power)
            found = found.reshape(*found.shape[:2], len(rows), -1)
            if len(rows) == points.shape[0]:
                return np.broadcast_to(found, shape)
            result[:, :, rows] = found
        return result

    def unseen_share(self) -> float:
        """Return the largest share of a field's variance that cells would see, given memory."""
        volumes = self.mesh.volumes / self.mesh.root.measure
        shares = [0.0]
        for source in self.randomness.fields:
            octaves, bands = self.bands(source)
            missing = bands[octaves.max()].missing
            shares.append(missing * volumes[self._octaves > octaves].sum())
        return max(shares)

    @cached_property
    def _octaves(self) -> np.ndarray:
        """How often a typical first cell must be halved to be as small as each cell."""
        _, typical = typical_cell(self.mesh.root)
        halvings = np.log2(typical / self.mesh.determinants) / self.mesh.dim
        return np.floor(halvings + 0.6).astype(int)  # No bisection leaves a cell on the border.

    def _bands(self, source: Input, spare: int = 32) -> tuple[np.ndarray, dict[int, Band]]:
        """Return the octave of each cell, and the band of each octave.

        No grid has more than `spare` points for each node of a uniform mesh of as many cells, so
        the few small cells round a well do not make every sample slow.
        """
        embedding = self.randomness.fields[source].embedding
        highest = int(self._octaves.max())
        while embedding.size(LEVELS.waves * 2.0**highest) > min(
            spare * 2**self.mesh.dim * max(self.mesh.num_cells, 256), MOST_POINTS // 8
        ):
            highest -= 1
        octaves = self._octaves.clip(max=highest)
        cutoffs = {k: LEVELS.waves * self.degree * 2.0**k for k in np.unique(octaves).tolist()}
        return octaves, {k: embedding.band(cutoff) for k, cutoff in cutoffs.items()}

    def _at(self, points: MeshPoints) -> "_Sites":
        key = tuple(x.tobytes() for x in (points.root_cells, points.corners, points.points))
        if key not in self._sites:
            self._sites[key] = _Sites(self, points)
        return self._sites[key]


class _Sites:
    """A set of points, with what is kept for it. Arrays have its n points as their last axis."""

    def __init__(self, realiser: Realiser, points: MeshPoints) -> None:
        self._randomness = realiser.randomness
        self._points = points
        self._x = points.coordinates.reshape(-1, points.root.dim)
        self._mesh = realiser.mesh
        self._degree = realiser.degree
        self._bands = realiser.bands
        self._tables: dict[Affine, tuple[np.ndarray, dict[Input, np.ndarray]]] = {}
        self._of_fields: dict[Input, Any] = {}
        self._bases: dict[RefinedMesh, tuple[np.ndarray, np.ndarray]] = {}

    def values(self, formula: Any, batch: Batch, fluxes: Fluxes, power: float) -> np.ndarray:
        """Return a formula with no regions, (samples or 1, size, n)."""

        def combine(node: Any, operands: list[np.ndarray]) -> np.ndarray:
            if isinstance(node, AffineLeaf):
                values = self._affine(node.datum, batch, fluxes)
                if not isinstance(node, LogAffineLeaf):
                    return values
                return np.exp(values + power / 2 * self._unseen(node.datum) if power else values)
            if isinstance(node, Leaf):
                return node.values(Sample(self._points, batch.draws.count, batch.draws.values))
            return node.values(*operands)

        with np.errstate(all="ignore"):
            return fold(formula, combine)

    def _affine(self, datum: Affine, batch: Batch, fluxes: Fluxes) -> np.ndarray:
        total, tables = self._table(datum)
        for source, modes in tables.items():
            if isinstance(source, UnsolvedFlux):
                flux = self._flux(*fluxes[source]) / source.law.std
                total = total + np.einsum("skn,kcn->scn", flux, modes)
            elif isinstance(source, KarhunenLoeve):
                total = total + modes * self._unit_field(source, batch)[:, None]
            else:
                total = total + np.tensordot(batch.draws.values[source].T, modes, 1)
        return total

    def _table(self, datum: Affine) -> tuple[np.ndarray, dict[Input, np.ndarray]]:
        """Return the mean (1, size, n), and for each input its parts (parts, size, n)."""
        if datum not in self._tables:
            shape = (-1, datum.size, len(self._x))
            tables = {
                source: np.reshape([part(self._points) for part in parts], shape)
                for source, parts in datum.parts.items()
            }
            self._tables[datum] = datum.mean(self._points).reshape(shape), tables
        return self._tables[datum]

    def _flux(self, mesh: RefinedMesh, coefficients: np.ndarray) -> np.ndarray:
        if mesh not in self._bases:
            cells = cells_under(mesh, self._points)
            self._bases[mesh] = cells, basis_at(mesh, self._degree, self._points, cells)
        cells, basis = self._bases[mesh]
        count, _, size, dim = coefficients.shape
        by_cell = coefficients.transpose(1, 0, 3, 2)[cells].reshape(-1, count * dim, size)
        return (by_cell @ basis).transpose(1, 0, 2).reshape(count, dim, -1)

    def _unit_field(self, source: KarhunenLoeve, batch: Batch) -> np.ndarray:
        """Return a field at unit deviation, (samples, n)."""
        if source in self._randomness.fields:
            values = np.empty((batch.draws.count, len(self._x)))
            for band, rows, interpolation, kriging in self._parts_of_whole(source):
                found = batch.synthesis(source, band)
                values[:, rows] = (interpolation @ found.on_grid.T).T
                if len(kriging):
                    values[:, rows] -= found.measured @ kriging
            return values
        variables = batch.draws.values[source]
        if len(variables) * len(self._x) > HELD_VALUES:
            return realised(source, variables, [self._points])[0].reshape(-1, len(self._x))
        if source not in self._of_fields:
            (terms,) = field_terms(source, range(len(variables)), [self._points])
            self._of_fields[source] = terms.reshape(len(variables), -1)
        return variables.T @ self._of_fields[source]

    def _parts_of_whole(self, source: Input) -> list[tuple[Band, Any, Any, np.ndarray]]:
        """Return each band with its points, and the maps from its grid and measurements to them."""
        if source not in self._of_fields:
            octaves, bands = self._bands(source)
            of_points = np.repeat(
                octaves[cells_under(self._mesh, self._points)], self._points.shape[1]
            )
            self._of_fields[source] = []
            for octave in np.unique(of_points).tolist():
                rows = slice(None) if len(bands) == 1 else np.flatnonzero(of_points == octave)
                x = self._x[rows]
                kriging = self._randomness.fields[source].kriging_weights(x)
                band = bands[octave]
                self._of_fields[source].append((band, rows, band.interpolation(x), kriging))
        return self._of_fields[source]

    def _unseen(self, datum: Affine) -> np.ndarray:
        """Return the variance (n,) of a scalar's whole fields beyond their bands."""
        _, tables = self._table(datum)
        variance = np.zeros(len(self._x))
        for source in filter(self._randomness.fields.__contains__, tables):
            for band, rows, *_ in self._parts_of_whole(source):
                variance[rows] += band.missing * tables[source][0, 0, rows] ** 2
        return variance
