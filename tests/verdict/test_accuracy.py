"""What `tol` and `rtol` promise."""

import numpy as np
import pytest
from problems import one_of_each_form
from scipy.optimize import minimize_scalar

import apsmodel as aps


def moreau_gradient(f, x, rho):
    """At the paper's parameter 1/(2ρ), by a search along the line."""
    grid = x + np.linspace(-2, 2, 4001)
    near = grid[np.argmin(f(grid) + rho * (grid - x) ** 2)]
    options = {"bounds": (near - 1e-3, near + 1e-3), "method": "bounded", "options": {"xatol": 1e-12}}
    return 2 * rho * abs(minimize_scalar(lambda y: f(y) + rho * (y - x) ** 2, **options).x - x)


@pytest.mark.parametrize("method", ["prox-linear", "proximal-point"])
@pytest.mark.parametrize("start", [0.01, 0.06, 0.4, 2.5])
@pytest.mark.parametrize("accelerate", [False, True])
def test_tol_bounds_the_moreau_gradient(method, start, accelerate):
    def f(x):
        return np.abs(1.5 * x**2 - 2)

    result = aps.solve(lambda x: f(x).sum(), [start], tol=0.2, method=method, accelerate=accelerate)
    assert result.success and moreau_gradient(f, result.x[0], rho=3) <= 0.2


@pytest.mark.parametrize("name", list(one_of_each_form()))
@pytest.mark.parametrize("accelerate", [False, True])
def test_rtol_is_met_and_comes_no_later(name, accelerate):
    objective, constraints, start = one_of_each_form()[name]
    problem = aps.Problem(objective + 1, constraints, start)
    full, rough = problem.solve(), problem.solve(rtol=1e-3, accelerate=accelerate)
    assert rough.success and rough.fun - full.fun <= 2e-3 * abs(full.fun)
    assert not accelerate or rough.nit <= full.nit


def test_rtol_ends_a_slow_run_early():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(60, 20)) * np.geomspace(1, 0.1, 20), rng.normal(size=60)
    problem = aps.Problem(aps.SumSquares(A @ aps.Variable(20) - b))
    full, rough = (problem.solve(method="prox-gradient", accelerate=False, rtol=r) for r in (None, 1e-2))
    assert rough.success and rough.nit < full.nit / 3 and "rtol" in rough.message
    assert rough.fun <= full.fun * 1.011


@pytest.mark.parametrize(
    ("n", "least", "rtol"), [(2, 20, 1e-2), (2, 2000, 1e-4), (10, 90, 1e-2), (5, 0, 0.2)]
)
def test_rtol_holds_in_a_curved_valley(n, least, rtol):
    def f(x):
        return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2) + least

    result = aps.solve(f, np.zeros(n), rtol=rtol)
    assert result.success and result.fun - least <= rtol * result.fun + 1e-20
