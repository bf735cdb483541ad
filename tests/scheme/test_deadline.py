"""The time limit and Ctrl-C reach inside subproblems. The clock is a counter, so nothing here is timed."""

import itertools
import threading
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from problems import sealed

import apsmodel as aps
from apsmodel.scheme import deadline


@pytest.fixture
def late(monkeypatch):
    """Makes a run with time_limit=100 overdue from a given reading of the clock onwards."""
    now = deadline.time.perf_counter

    def after(readings, by=0.5):
        count = itertools.count()
        clock = types.SimpleNamespace(perf_counter=lambda: now() + (100 + by) * (next(count) >= readings))
        monkeypatch.setattr(deadline, "_UNWIND", 50.0)
        monkeypatch.setattr(deadline, "time", clock)

    return after


def regression(loss, m=120, n=60):
    rng, x = np.random.default_rng(0), aps.Variable(n)
    A = rng.normal(size=(m, n)).cumsum(axis=1)
    return aps.Problem(loss(A @ x - A @ rng.normal(size=n) - rng.normal(size=m)) + aps.Norm1(x))


@pytest.mark.parametrize(
    ("subsolver", "loss"),
    [("interior-point", aps.Norm1), ("first-order", aps.Norm1), ("working-set", aps.SumSquares)],
)
def test_a_subproblem_that_is_cut_short_gives_its_best_step(late, subsolver, loss):
    problem = regression(loss)
    late(5)
    with pytest.warns(aps.ConvergenceWarning, match="time limit of 100 s"):
        result = problem.solve(subsolver=subsolver, time_limit=100)
    assert (result.status, result.nit) == ("time_limit", 1)
    assert problem.solve().fun * 1.001 < result.fun < problem.value(np.zeros(60))


@pytest.mark.parametrize("subsolver", ["cvxpy", "subgradient"])
def test_a_subproblem_with_nothing_to_show_is_abandoned(late, subsolver):
    problem = regression(aps.Norm1)
    late(2, by=60)
    with pytest.warns(aps.ConvergenceWarning):
        result = problem.solve(subsolver=subsolver, time_limit=100)
    assert (result.status, result.nit, result.x.any()) == ("time_limit", 0, False)


def test_a_projection_that_is_cut_short_is_not_called_infeasible(late):
    A, x = np.random.default_rng(0).normal(size=(150, 60)), aps.Variable(60)
    late(2)
    with pytest.warns(aps.ConvergenceWarning):
        result = aps.solve(aps.Norm1(x), None, [A @ (x - 5) <= 1], time_limit=100)
    assert result.status == "time_limit"


def test_ctrl_c_abandons_compiled_code(monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    told = threading.Event()
    monkeypatch.setattr(deadline, "check", interrupt)
    with pytest.raises(KeyboardInterrupt):
        deadline.interruptible(lambda abandoned: abandoned.wait(60) and told.set())
    assert told.wait(60)


def test_each_thread_has_its_own_deadline():
    with deadline.until(-np.inf), ThreadPoolExecutor(1) as pool:
        assert deadline.overdue() and not pool.submit(deadline.overdue).result()
    assert not deadline.overdue()


def test_a_solve_never_touches_the_warning_filters(monkeypatch):
    x = aps.Variable(3)
    problem = aps.Problem(aps.Norm2(x**2 - [1, 2, 3]) + aps.NormInf(x), x0=np.ones(3))
    problem.solve()  # CVXPY's import adds filters of its own
    changes = []
    monkeypatch.setattr(warnings, "_filters_mutated", lambda: changes.append(1))
    with ThreadPoolExecutor(2) as pool:
        assert problem.solve(starts=2, executor=pool).subsolver == "cvxpy"
    assert not changes


def test_the_limit_reaches_between_the_calls_of_finite_differences(monkeypatch):
    clock = [0.0]  # each call takes a twentieth of a second

    def slow(x):
        clock[0] += 0.05
        return np.sum((x - 1) ** 4)

    monkeypatch.setattr("time.perf_counter", lambda: clock[0])
    with pytest.warns(aps.ConvergenceWarning):
        result = aps.solve(sealed(slow), np.zeros(30), time_limit=1)
    assert result.status == "time_limit" and clock[0] < 2
