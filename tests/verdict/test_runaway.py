"""Unknowns that run off are named, and are no success."""

import numpy as np
import pytest
from problems import sealed
from scipy.special import expit

import apsmodel as aps

pytestmark = pytest.mark.filterwarnings("ignore")
T = np.linspace(0.5, 5, 12)


@pytest.mark.parametrize("wrap", [lambda f: f, sealed], ids=["traced", "sealed"])
@pytest.mark.parametrize(
    ("residual", "start"),
    [
        (lambda p: p[0] * T / (p[1] + T) - (2 * T + 0.1 * T**2), [5.0, 1.0]),
        (lambda p: p[0] * (1 - np.exp(-p[1] * T)) + p[2] - T**1.3, [5.0, 1.0, 0.0]),
    ],
    ids=["saturation", "rise"],
)
def test_a_saturating_curve_through_data_that_do_not_saturate(residual, start, wrap):
    result = aps.solve(aps.SumSquares(aps.Residual(wrap(residual))), start)
    crossed = result.success and result.x[0] < 0  # to a true minimum, with the curve bent the other way
    assert crossed or (not result.success and "not determined" in result.message and "[0]" in result.message)


def test_separable_classes():
    X = np.array([[1.0, 2], [2, 1], [-1, -1], [-2, 0.5]])
    result = aps.solve(lambda w: -np.log(expit([1, 1, -1, -1] * (X @ w))).sum(), np.zeros(2))
    assert result.status == "stalled" and "not determined" in result.message


def test_a_minimum_that_is_merely_far_away():
    result = aps.solve(lambda x: 5 + (np.log(x[0]) - 15) ** 2 * 1e-6 + (x[1] - 1) ** 2, [1.0, 0.0])
    assert result.success and np.log(result.x[0]) == pytest.approx(15, abs=1e-2)


def test_a_redundant_unknown_does_not_run():
    result = aps.solve(lambda p: ((p[0] * p[1] * T - 3 * T - np.sin(9 * T)) ** 2).sum(), [1.0, 2.0])
    assert result.success


def test_unbounded_needs_feasible_points():
    x = aps.Variable(2)
    falling = aps.solve(-x[0], [1.0, 1.0], [x[0] * x[1] >= 1])
    assert falling.status == "unbounded" and falling.violation == 0
    held = aps.solve(-(x[0] ** 3), [5.0, 0.0], [np.tanh(x[0]) + x[1] ** 2 <= 0.5])
    assert held.success and held.x[0] == pytest.approx(np.arctanh(0.5))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("gain", [np.sum, aps.Norm1])
def test_a_fall_along_a_null_space_that_rounding_stops(gain, seed):
    A, x = np.random.default_rng(seed).normal(size=(3, 6)), aps.Variable(6)
    assert aps.solve(aps.SumSquares(A @ x - 1) - gain(x), np.ones(6)).status == "unbounded"


def test_a_true_minimum_just_as_far():
    result = aps.solve(lambda x: 1e-20 * x[0] ** 2 - x[0], [0.0])
    assert result.success and result.x == pytest.approx([5e19])
