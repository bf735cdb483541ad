"""Success is feasible in the user's units, and "infeasible" comes only after restoration."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import apsmodel as aps

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("origin", [0.0, 1e4, 1e7])
def test_the_answer_does_not_depend_on_the_origin(origin):
    x = aps.Variable(2)
    u = x - origin
    result = aps.solve(u[0] + 2 * u[1], [origin + 1, origin + 0.5], [u[0] ** 2 + u[1] ** 2 == 5])
    assert result.success and result.violation < 1e-7
    assert result.x - origin == pytest.approx([-1, -2], abs=1e-6)


def test_going_far_out_buys_no_feasibility():
    """Three points of a line lie on no circle, though a huge one comes near."""
    x, t = aps.Variable(3), np.array([0.0, 1, 2, 3])
    result = aps.solve(0, [1.0, 9, 9], [np.hypot(t - x[0], np.array([0, 0.3, -0.2, 0.1]) - x[1]) == x[2]])
    assert not result.success and result.violation > 1e-3


@pytest.mark.parametrize("n", [3, 30])
def test_solved_equations_end_at_once(n):
    x = aps.Variable(n)
    result = aps.solve(0, np.ones(n), [x**3 + x.sum() / n == np.arange(1, n + 1)])
    assert result.success and result.violation < 1e-10 and result.nit < 20


@pytest.mark.parametrize("seed", range(8))
def test_infeasible_is_not_said_where_least_squares_finds_a_point(seed):
    rng, x = np.random.default_rng(seed), aps.Variable(4)
    Q, point = rng.normal(size=(4, 4, 4)), rng.normal(size=4)

    def c(x):
        return np.stack([x @ q @ x - point @ q @ point for q in Q])

    result = aps.solve(aps.SumSquares(x), rng.normal(size=4), [aps.Residual(c)(x) == 0])
    assert result.success or (result.status == "infeasible" and least_squares(c, result.x).cost > 1e-8)


def test_constraints_with_no_common_point():
    x = aps.Variable(2)
    result = aps.solve(x[0], [0.3, 0.2], [x @ x == 1, x[0] * x[1] >= 2])
    assert result.status == "infeasible" and result.violation > 0.5
