"""Which pilot sampling takes on which mesh."""

from types import SimpleNamespace

import numpy as np
import pytest

from sdg_dolfinx.adapt.sampled_mesh import SPATIAL_SHARE, mesh_excess
from sdg_dolfinx.sampling.ensemble import LEAST_KEPT, MOST_KEPT


def excess(count, spatial, chance):
    ensemble = SimpleNamespace(weights=np.ones(count), kept=np.ones(count), suits_control=False)
    estimate = SimpleNamespace(spatial=spatial, chance=chance, truncation={})
    return mesh_excess(ensemble, estimate, count, allowed=1.0)


def test_chance_is_foreseen_to_fall_with_the_root_of_the_samples():
    foreseen = 2 * (LEAST_KEPT / MOST_KEPT) ** 0.5
    assert excess(LEAST_KEPT, 2, 2.5) == pytest.approx(foreseen / SPATIAL_SHARE)


@pytest.mark.parametrize(("count", "chance"), [(LEAST_KEPT, 0.5), (MOST_KEPT, 2)])
def test_an_error_counts_in_full_if_no_larger_pilot_can_lower_it(count, chance):
    assert excess(count, 2, chance) == pytest.approx(2 / SPATIAL_SHARE)
