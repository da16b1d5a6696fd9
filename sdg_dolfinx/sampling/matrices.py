"""The matrices of a group of realisations, assembled if they are to take many products."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from ..galerkin.symbols import FormData
from ..galerkin.system import SpatialSystem
from ..linalg.blocks import Blocks
from ..linalg.kronecker import KroneckerSum

ONE = csr_array(np.ones((1, 1)))


class Matrices:
    """Those of some realisations. Making one and its methods are collective.

    Args:
        space: The problem on a mesh.
        group: Their data.
        products: How many each is expected to take.
    """

    def __init__(self, space: SpatialSystem, group: Sequence[FormData], products: float) -> None:
        self._space = space
        self._group = group
        pays = products >= self._space.worth_assembling
        self._blocks = [space.assembled(data) for data in group] if pays else []
        self._operators = [KroneckerSum(self._space.mesh, [(ONE, K)]) for K in self._blocks]

    def assembled(self, k: int) -> Blocks:
        """Return one of them."""
        return self._blocks[k] if self._blocks else self._space.assembled(self._group[k])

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
