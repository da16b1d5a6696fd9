"""The matrices of a group of realisations, assembled if they are to take many products."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..galerkin.symbols import FormData
from ..galerkin.system import SpatialSystem
from ..linalg.blocks import Blocks
from ..linalg.kronecker import KroneckerSum

ONE = csr_array(np.ones((1, 1)))


class Assembly:
    """Assembles realisations; a diffusion that they all share, only once. It is collective."""

    def __init__(self, space: SpatialSystem) -> None:
        self.space = space
        self._others = space.terms - {"diffusion"}
        is_fixed = not space.problem.data["diffusion"].inputs
        # A matrix that is too large to be factorised is also too large to be kept twice.
        self._shares_diffusion = is_fixed and bool(self._others) and not space.is_iterated

    def of(self, data: FormData) -> Blocks:
        """Return the matrix of a realisation."""
        if not self._shares_diffusion:
            return self.space.assembled(data)
        matrix = self.space.assembled(data, self._others)
        np.add(matrix.values, self._diffusion.values, out=matrix.values)
        return matrix

    @cached_property
    def _diffusion(self) -> Blocks:
        space = self.space
        return space.assembled(space.scheme | {"diffusion": space.data.mean["diffusion"]})


class Matrices:
    """Those of some realisations. Making one and its methods are collective.

    Args:
        assembly: What assembles them.
        group: Their data.
        products: How many each is expected to take.
    """

    def __init__(self, assembly: Assembly, group: Sequence[FormData], products: float) -> None:
        self._space = assembly.space
        self._assembly = assembly
        self._group = group
        pays = products >= self._space.worth_assembling
        self._blocks = [assembly.of(data) for data in group] if pays else []
        self._operators = [KroneckerSum(self._space.mesh, [(ONE, K)]) for K in self._blocks]

    def assembled(self, k: int) -> Blocks:
        """Return one of them."""
        return self._blocks[k] if self._blocks else self._assembly.of(self._group[k])

    def times(self, u: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Return the products of some, each with its own function: (chosen, owned cells, size)."""
        space = self._space
        images = np.zeros(u.shape)
        if self._operators:
            for k, image, own in zip(chosen, images, u, strict=True):
                self._operators[k].add_to(image[None], own[None])
            return images
        products = space.products(space.terms)
        for k, image, own in zip(chosen, images, u, strict=True):
            image[:] = products.one(self._group[k], space.mesh.with_ghosts(own))
        return images
