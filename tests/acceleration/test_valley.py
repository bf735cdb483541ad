"""Narrow, curved valleys are followed in leaps."""

import numpy as np
import pytest
from problems import sealed

import apsmodel as aps
from apsmodel.acceleration import valley


def steep(x):
    """Rosenbrock's valley, with walls a million times as steep. The least value is 0, at (1, 1)."""
    return 1e8 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def slope(x):
    wall = 2e8 * (x[1] - x[0] ** 2)
    return np.array([-2 * x[0] * wall - 2 * (1 - x[0]), wall])


def test_leaps_save_most_of_the_steps(monkeypatch):
    problem = aps.Problem(aps.Smooth(sealed(steep), grad=slope), x0=[-3.0, 9.0])
    result = problem.solve()
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-6)
    assert (np.diff(result.history["fun"]) <= 0).all()
    monkeypatch.setattr(valley, "_WINDOW", 10**6)
    assert problem.solve().counts["values"] > 3 * result.counts["values"]


def test_a_leap_keeps_to_the_constraints():
    x, seen = aps.Variable(2), []
    objective = aps.Smooth(sealed(lambda x: seen.append(x[0]) or steep(x)), grad=slope)(x)
    result = aps.solve(objective, [-3.0, 9.0], [x[0] <= 0.5, x[0] + x[1] <= 7])
    assert result.success and result.x == pytest.approx([0.5, 0.25], abs=1e-6)
    assert max(seen) <= 0.5
