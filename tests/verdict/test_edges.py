"""A wall of NaN or inf, or a kink that cannot be seen, never passes for a minimum."""

import math

import numpy as np
import pytest
from problems import sealed

import apsmodel as aps

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("beyond", [math.nan, math.inf])
def test_the_other_unknowns_go_on_along_a_wall(beyond):
    f = sealed(lambda p: p[0] + (p[1] - 3) ** 2 + (p[2] + p[1]) ** 2 if p[0] >= 1 else beyond)
    result = aps.solve(f, [1.5, 0, 0])
    assert result.status == "stalled" and "edge" in result.message and "[0] = 1" in result.message
    assert result.x == pytest.approx([1, 3, -3], abs=1e-5)


def test_the_message_names_the_term_at_the_edge():
    a, b = aps.Variable(name="a"), aps.Variable(name="b")
    result = aps.solve(np.log(2 - a) + (b + 1) ** 2, {a: 1.9, b: 4.0})
    assert not result.success and result[b] == pytest.approx(-1, abs=1e-3)
    assert "a = 2" in result.message and "log" in result.message


def test_the_ends_of_a_uniform_law():
    data = np.random.default_rng(0).uniform(2, 7, 30)
    inside = sealed(
        lambda p: 30 * math.log(p[1] - p[0]) if p[0] <= data.min() and p[1] >= data.max() else math.inf
    )
    result = aps.solve(inside, [0.0, 10.0])
    assert result.x == pytest.approx([data.min(), data.max()], abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_an_infinite_slope_that_points_inwards(seed):
    c, x = 2 * np.random.default_rng(seed).normal(size=4), aps.Variable(4)
    for start in (np.zeros(4), c / np.linalg.norm(c) * (1 - 1e-15)):
        result = aps.solve(-np.sqrt(1 - aps.SumSquares(x)) - c @ x, start, [aps.Ball(x, radius=1)])
        assert result.success and result.fun == pytest.approx(-math.sqrt(1 + c @ c), abs=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_a_sealed_median_regression(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(25, 3)), rng.standard_t(2, 25)
    best = aps.solve(aps.Norm1(A @ aps.Variable(3) - b)).fun
    result = aps.solve(sealed(lambda x: np.abs(A @ x - b).sum()), np.zeros(3))
    assert not result.success or result.fun <= best * (1 + 1e-8)


@pytest.mark.parametrize(("centre", "width"), [(0.0, 1e-7), (3e8, 1.0), (1.0, 1e-6), (0.0, 1e9)])
def test_differences_find_the_width_of_a_peak(centre, width):
    result = aps.solve(sealed(lambda x: -1 / (1 + ((x[0] - centre) / width) ** 2)), [centre + 0.7 * width])
    assert result.success and result.fun == pytest.approx(-1, abs=1e-9)
