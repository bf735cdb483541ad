"""Negative curvature is sought within the active constraints."""

import numpy as np
import pytest
from problems import sealed

import apsmodel as aps


@pytest.mark.parametrize("wrap", [lambda f: f, sealed], ids=["traced", "sealed"])
@pytest.mark.parametrize("seed", range(3))
def test_an_eigenvector_that_is_not_the_least_is_left(seed, wrap):
    A = np.random.default_rng(seed).normal(size=(6, 6))
    values, vectors = np.linalg.eigh(A := A + A.T)
    x = aps.Variable(6)
    result = aps.solve(aps.Smooth(wrap(lambda x: x @ A @ x))(x), vectors[:, 1], [x @ x == 1])
    assert result.success and result.fun == pytest.approx(values[0], abs=1e-7)


def test_a_saddle_on_a_face_of_a_polytope():
    """The start is stationary, and every direction that falls keeps the sum."""
    x = aps.Variable(3)
    result = aps.solve(-x.sum() * 10 - (x[0] - x[1]) ** 2, np.ones(3), [x.sum() <= 3, x >= 0])
    assert result.success and result.fun == pytest.approx(-39)


def test_a_bound_with_no_multiplier():
    x = aps.Variable(2)
    result = aps.solve((x[0] - 1) ** 2 - x[1] ** 2, [3.0, 0.0], [aps.Box(x, 0, [5, 2])])
    assert result.success and result.x == pytest.approx([1, 2])


def test_a_large_saddle():
    d = np.r_[np.ones(499), -1.0]
    result = aps.solve(lambda x: d @ x**2 + (x**4).sum(), np.r_[np.ones(499), 0.0])
    assert result.success and result.fun == pytest.approx(-0.25)
