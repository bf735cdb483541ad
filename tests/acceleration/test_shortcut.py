"""The interior-point candidate inside a solve: when it runs, what it must pass, and what is reported."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import apsmodel as aps
from apsmodel.acceleration.interior.method import PrimalDual
from apsmodel.acceleration.shortcut import Shortcut


def steer(n, effort=np.square, **options):
    """A stable cubic system is driven from 1 to 0 by a bounded control."""
    x, u, h = aps.Variable(n + 1), aps.Variable(n), 2 / n
    rules = [np.diff(x) == h * (u - x[:-1] ** 3), x[0] == 1, x[-1] == 0, u >= -0.6]
    return aps.solve(h * (effort(u).sum() + (x**2).sum()), None, rules, **options), x, u


def test_a_control_problem_needs_no_subproblem_and_matches_shooting():
    n = 40

    def states(u):
        x = np.ones(n + 1)
        for k in range(n):
            x[k + 1] = x[k] + 2 / n * (u[k] - x[k] ** 3)
        return x

    shot = minimize(
        lambda u: 2 / n * (u @ u + states(u) @ states(u)),
        np.zeros(n),
        method="SLSQP",
        bounds=[(-0.6, None)] * n,
        constraints={"type": "eq", "fun": lambda u: states(u)[-1]},
        tol=1e-13,
    )
    result, _, u = steer(n)
    assert result.success and result.counts["subproblems"] == 0
    assert result.fun == pytest.approx(shot.fun, rel=1e-9)
    np.testing.assert_allclose(result[u], shot.x, atol=1e-5)


@pytest.mark.parametrize("effort", [np.square, np.abs])
def test_the_answer_and_multipliers_are_those_of_the_scheme_alone(effort):
    (result, _, u), (alone, _, v) = steer(60, effort), steer(60, effort, subsolver="interior-point")
    assert result.success and alone.success and result.nit < alone.nit
    assert np.array_equal(result[u] == 0, np.abs(alone[v]) < 1e-6)
    for ours, theirs in zip(result.multipliers, alone.multipliers, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(-5, 2), st.sampled_from([np.square, np.abs]))
def test_the_bound_is_above_the_plain_steps_d(exponent, effort):
    pairs, bound = [], Shortcut.bound

    def checked(self, stepper, point, gamma):
        plain = stepper.solve(point, stepper.subproblem(point, 10**exponent))
        pairs.append((plain.length / plain.gamma, bound(self, stepper, point, plain.gamma)))
        return bound(self, stepper, point, gamma)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Shortcut, "bound", checked)
        assert steer(60, effort)[0].success
    assert pairs and all(d <= above for d, above in pairs)


@pytest.mark.parametrize("options", [{"tol": 1e-8}, {"rule": aps.APS(gamma0=1e6)}, {"rtol": 1e-3}])
def test_it_serves_other_tests_and_rules(options):
    result = steer(100, **options)[0]
    assert result.success and result.fun == pytest.approx(steer(100)[0].fun, rel=1e-9)


def test_the_scheme_goes_on_when_runs_fail(monkeypatch):
    expected, runs = steer(60)[0].fun, []
    monkeypatch.setattr(PrimalDual, "run", lambda self, most: runs.append(most))
    result = steer(60)[0]
    assert result.success and result.fun == pytest.approx(expected, rel=1e-9)
    assert 1 <= len(runs) <= 1 + np.log2(result.nit)


def test_ctrl_c_inside_a_run_keeps_the_start(monkeypatch):
    def interrupt(self, most):
        raise KeyboardInterrupt

    monkeypatch.setattr(PrimalDual, "run", interrupt)
    result, x, _ = steer(60)
    assert result.status == "stopped" and result[x][0] == 1


def test_a_chain_of_kinks_at_a_large_size():
    def f(x):
        a, b = x[:-1], x[1:]
        return (np.maximum(a**2 + b**2, 2) - a - b).sum()

    result = aps.solve(f, np.linspace(-2, 3, 3000))
    assert result.success and result.nit <= 2
    np.testing.assert_allclose(result.x, 1, atol=1e-7)
