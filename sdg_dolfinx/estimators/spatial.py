"""The spatial error: how a solution differs from that of one degree more."""

from dataclasses import dataclass

import numpy as np

from ..parallel import total
from .energy import EnergyNorm
from .misfit import doubtful_share
from .modes import Modes, Split, split
from .scales import Scales


@dataclass(frozen=True, eq=False)
class SpatialError:
    """The squared spatial error. Each array of a `Split` is over the owned cells.

    Attributes:
        better: The solution at degree p + 1.
        energy: In energy.
        misfit: The same for diffusion that even degree p + 1 does not fit.
        relative_misfit: That over the energy of the diffusion, (owned cells,).
        mass: In L².
        layers: The part of `mass` that lies in missed layers.
        content: The energy of the solution on all ranks.
    """

    better: Modes
    energy: Split[np.ndarray]
    misfit: Split[np.ndarray]
    relative_misfit: np.ndarray
    mass: Split[np.ndarray]
    layers: Split[np.ndarray]
    content: Split[float]

    def cell_shares(self, most_afar: float = 4.0) -> np.ndarray:
        """Return the cells' shares in the errors of mean, deviation and energy (collective).

        Energy shows where an error is made, but overlooks regions of low diffusion; L² shows where
        it ends up. For the moments each decides half. But an error that is made in an outflow
        layer stays there, so those claim in energy at most `most_afar` times their share in L².
        """
        space = self.better.space
        comm = space.mesh.comm
        in_outflow_layer = Scales(space).lies_across_flow

        def normalised(by_cell: np.ndarray) -> np.ndarray:
            return by_cell / (total(comm, by_cell.sum()) or 1)

        shares = []
        energies = np.add(self.energy, self.misfit)
        for energy, mass in zip(energies, self.mass, strict=True):
            made = normalised(energy)
            found = normalised(mass)
            claimed, shown = total(comm, [made @ in_outflow_layer, found @ in_outflow_layer])
            if claimed > most_afar * shown:
                made[in_outflow_layer] *= most_afar * shown / claimed
            shares.append(normalised(made + found))
        return np.array([*shares, normalised(energies.sum(axis=0))])


def spatial_error(norm: EnergyNorm, u: np.ndarray, better: Modes) -> SpatialError:
    """Compare modes (modes, owned cells, size) with those of one degree more (collective)."""
    fine_norm = EnergyNorm(better.space)
    e = better.values.copy()
    e[..., : u.shape[2]] -= u

    heights = fine_norm.layers.heights(better)
    missed = fine_norm.of_layers(heights)
    energy = fine_norm.in_cells(e) + norm.of_jumps(u, better.dirichlet) + missed
    held = fine_norm.contents(better.values)
    share = doubtful_share(better.space, better.values)
    misfit = share * (
        fine_norm.of_diffusion(better.values)
        if total(better.space.mesh.comm, share.any())
        else held
    )

    in_layers = split(fine_norm.layers.mass(heights))
    from_width = fine_norm.layers.variance_from_width(heights)
    layers = Split(in_layers.mean, in_layers.fluctuation + from_width)
    mass = Split(*np.add(split(better.space.squared_norms(e)), layers))

    content = Split(*total(better.space.mesh.comm, np.sum(split(held + missed), axis=1)))
    return SpatialError(better, split(energy), split(misfit), share, mass, layers, content)
