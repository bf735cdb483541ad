"""How runs on samples end: rtol, CVaR, standard errors, collapse, infeasibility and running off."""

import re

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import apsmodel as aps
from apsmodel.models.objective import Objective
from apsmodel.models.reduced import Reduced
from apsmodel.verdict.gaps import left_to_gain

pytestmark = pytest.mark.filterwarnings("ignore::apsmodel.ConvergenceWarning")

rng = np.random.default_rng(1)
A = rng.standard_normal((20_000, 4))
b = A @ np.arange(4.0) + rng.standard_t(3, len(A))
y = np.sign(b)
LOSSES = {
    "l1": lambda x: np.abs(A @ x - b).mean(),
    "lasso": lambda x: ((A @ x - b) ** 2).mean() + 0.3 * np.abs(x).sum(),
    "hinge": lambda x: np.maximum(0, 1 - y * (A @ x)).mean() + 0.01 * x @ x,
    "logistic": lambda x: np.logaddexp(0, -y * (A @ x)).mean(),
    "cauchy": lambda x: np.log1p((A @ x - b) ** 2).mean(),
}
regression = aps.Problem(LOSSES["l1"], x0=np.zeros(4))


def normal(rng, size):
    return 1 + rng.standard_normal((size, 3))


# Its value is 3 + ‖x - 1‖².
squares = aps.Problem(aps.Expectation(lambda x, z: ((x - z) ** 2).sum(1).mean(), normal), x0=np.full(3, 9.0))


@pytest.mark.parametrize("name", LOSSES)
def test_rtol_holds_against_the_exact_solve(name):
    problem = aps.Problem(LOSSES[name], x0=np.ones(4))
    least = problem.solve().fun
    for options in (
        {"batch_size": "auto"},
        {"batch_size": 64, "rule": aps.Diminishing(1.0 + 9 * (name == "logistic"))},
    ):
        result = problem.solve(rtol=3e-3, seed=0, **options)
        assert result.success and result.fun == pytest.approx(LOSSES[name](result.x))
        assert result.fun - least <= 3e-3 * result.fun


def test_rtol_on_l1_regression_reads_the_rows_only_a_few_times():
    result = regression.solve(batch_size="auto", rtol=1e-3, seed=0)
    assert result.success and result.counts["samples"] < 5 * len(A)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(-3, 0), st.floats(-4, 4))
def test_the_bound_is_never_below_the_true_gap(seed, distance, spread):
    rng = np.random.default_rng(seed)
    units = 10 ** (spread * rng.random(4))
    X, t = A[:3000] * units, b[:3000]
    problem = aps.Problem(lambda x: np.abs(X @ x - t).mean(), x0=np.zeros(4))
    best = problem.solve()
    structure, x = problem._analysis.prepare(best.x + 10**distance * rng.standard_normal(4) / units)
    point = (objective := Objective(structure)).at(x)
    gap = point.fun - best.fun
    assert gap * (1 - 1e-3) <= left_to_gain(Reduced(objective, 3000), point, 3 * gap) <= 3 * gap


@pytest.mark.parametrize("seed", range(3))
def test_rtol_ends_a_stream_early_and_rightly(seed):
    result = squares.solve(rtol=1e-2, seed=seed)
    assert result.success and "99% confidence" in result.message and result.counts["samples"] < 200_000
    assert np.sum((result.x - 1) ** 2) <= 3e-2 and result.fun == pytest.approx(3, abs=0.1)
    short = squares.solve(rtol=1e-2, seed=seed, max_samples=10_000)
    assert not short.success and short.counts["samples"] <= 10_000


def test_the_standard_error_of_a_stream_is_that_of_a_mean():
    result = squares.solve(batch_size=4096, rule=aps.APS(0.3), max_iter=12, seed=0)
    error = float(re.search(r"± ([\d.]+), the standard error from 4,096", result.message)[1])
    assert error == pytest.approx(np.sqrt(6 / 4096), rel=0.35)  # the variance of χ² with 3 degrees is 6
    assert abs(result.fun - 3 - np.sum((result.x - 1) ** 2)) < 4 * error


def test_cvar_is_sampled_without_bias():
    """A batch of 32 has no 1% tail, and its own CVaR would put everything on the second asset."""
    losses = np.c_[0.5 * A[:5000, 0], 20.0 * (np.arange(5000) < 10) - 0.3]
    w = cp.Variable(2, nonneg=True)
    least = cp.Problem(cp.Minimize(cp.cvar(losses @ w, 0.99)), [cp.sum(w) == 1]).solve()
    problem = aps.Problem(lambda x: aps.CVaR(losses @ x, 0.99), [aps.Simplex()], x0=[0.5, 0.5])
    auto = problem.solve(batch_size="auto", seed=0)
    assert auto.success and auto.fun == pytest.approx(least, rel=1e-6)
    small = problem.solve(batch_size=32, method="subgradient", rule=aps.Diminishing(0.03), seed=0)
    assert small.fun < 1.1 * least
    assert "threshold form" in str(problem.explain(batch_size=32))


@pytest.mark.parametrize(
    ("rule", "said"),
    [
        (aps.APS(), "γ has collapsed"),
        (aps.Fixed(0.05), "noise floor"),
        (aps.Fixed(5e-4), "still moving"),
        (aps.Geometric(1, 0.9), "schedule"),
    ],
)
def test_the_message_says_why_progress_ended(rule, said):
    result = regression.solve(batch_size=1, rule=rule, seed=0)
    assert not result.success and said in result.message and "standard error" in result.message
    assert ("noise floor" in result.message) == (said == "noise floor")


def test_rows_with_no_loss_do_not_end_a_run():
    problem = aps.Problem(lambda x: np.maximum(0, 1 - y * (A @ x)).mean(), x0=np.zeros(4))
    assert problem.solve(batch_size=1, rule=aps.Fixed(0.5), max_iter=3000, seed=0).nit == 3000


def test_an_infeasible_end_is_named():
    options = {"batch_size": 16, "max_iter": 15, "seed": 0}
    none = aps.solve(LOSSES["l1"], np.ones(4), [lambda x: np.sum(x**4) == -1], **options)
    assert none.status == "infeasible" and none.violation == pytest.approx(1, abs=1e-3)
    some = aps.solve(LOSSES["l1"], np.ones(4), [lambda x: np.sum(x**4) == 1], **options)
    assert some.status != "infeasible" and (some.violation <= 1e-6 or "violates" in some.message)


@pytest.mark.parametrize("batch_size", [1, 8])
def test_unbounded_needs_all_the_rows(batch_size):
    slopes = np.r_[1e6, -np.ones(19_999)]
    rare = aps.solve(lambda x: np.maximum(slopes * x, -x).mean(), 0.0, batch_size=batch_size, seed=0)
    assert rare.status == "stalled" and "all the rows" in rare.message and rare.fun == 0
    falling = aps.solve(lambda x: ((A + 9) @ x).mean(), np.zeros(4), batch_size=batch_size, seed=0)
    assert falling.status == "unbounded"
