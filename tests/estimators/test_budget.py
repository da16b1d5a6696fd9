"""The error budget, and what the loop learns from a check."""

from dataclasses import replace

import numpy as np
import pytest

from sdg_dolfinx.adapt.methods.calibration import Calibration
from sdg_dolfinx.estimators.budget import Part, Tolerance
from sdg_dolfinx.estimators.estimate import Estimate
from sdg_dolfinx.estimators.field_budget import FieldBudget


def budget_of(seed, name="moments", **tolerance):
    rng = np.random.default_rng(seed)
    parts = {part: rng.random(3) for part in Part.SPACE | Part.DATA | Part.STOCHASTIC}
    return FieldBudget(
        tolerance=Tolerance(**tolerance),
        parts=parts,
        total=np.linalg.norm(list(parts.values()), axis=0),
        name=name,
        norms=10 + rng.random(3),
    )


@pytest.mark.parametrize("seed", range(5))
def test_a_part_is_raised_to_what_was_seen_and_never_lowered(seed):
    budget = budget_of(seed, rtol=0.1)
    seen = 2 * np.random.default_rng(seed + 100).random(3)
    raised = budget.raised(Part.STOCHASTIC, seen)
    expected = np.maximum(seen, budget.of(Part.STOCHASTIC))
    np.testing.assert_allclose(raised.of(Part.STOCHASTIC), expected)
    np.testing.assert_array_equal(raised.of(Part.SPATIAL), budget.of(Part.SPATIAL))
    np.testing.assert_allclose(raised.total, raised.of(Part.SPATIAL | Part.STOCHASTIC))


def test_only_the_errors_of_the_target_count():
    errors = np.array([0, 0, 1e9])
    assert budget_of(0, "moments", atol=1).excess(errors) == 0
    assert budget_of(0, "energy", atol=1).excess(errors) == 1e9


def test_no_tolerance_is_met_only_by_no_error():
    budget = budget_of(0)
    assert budget.excess() == np.inf
    assert budget.excess(np.zeros(3)) == 0


def test_an_error_that_is_not_a_number_meets_no_tolerance():
    budget = replace(budget_of(0, rtol=1), total=np.array([0, np.nan, 0]))
    assert not Estimate(approximation=None, budget=budget, cell_shares=np.empty(0)).is_met


def test_an_estimate_that_a_check_has_refuted_is_not_believed_again():
    budget = budget_of(0, rtol=0.3)
    estimate = Estimate(approximation=None, budget=budget, cell_shares=np.empty(0))

    def seeing(std):
        return replace(estimate, budget=budget.raised(Part.STOCHASTIC, np.array([0, std, 0])))

    calibration = Calibration()
    calibration.learn(estimate, seeing(1.5))
    assert calibration.is_neutral
    assert calibration.applied(estimate).is_met

    calibration.learn(estimate, seeing(4))
    expected = calibration.applied(estimate)
    assert not expected.is_met
    assert expected.budget.total[0] == budget.total[0]
