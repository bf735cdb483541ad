"""Slips that a newcomer makes, and the pictures of awkward studies."""

import cvxpy as cp
import matplotlib
import numpy as np
import pytest
import scipy.optimize

import apsmodel as aps
from apsmodel import Norm1, Problem, Residual, SumSquares, Variable, solve
from apsmodel.cli import main
from apsmodel.language.expression import evaluate
from apsmodel.language.nodes import as_expr
from apsmodel.language.vectorise import vectorise

matplotlib.use("Agg")
rng = np.random.default_rng(0)
A, b, ZERO = rng.normal(size=(50, 8)), rng.normal(size=50), np.zeros(8)
C = A + 1j
x, W = Variable(8), Variable(2)


def untraced(v):
    return A @ np.asarray(v, dtype=float)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: solve(SumSquares(Residual(lambda v: untraced(v) - b[:, None])), ZERO), r"\(50, 1\)"),
        (lambda: solve(lambda v: ((2 * b).reshape(-1, 1) - untraced(v)).var(), ZERO), r"\(50, 1\)"),
        (lambda: solve(SumSquares(Residual(lambda v: untraced(v) - A[:, :1])), ZERO), r"\(50, 1\)"),
        (lambda: aps.Prox(Norm1(0.1)), r"0.1 \* Norm1\(\)"),
        (lambda: Variable(3, 4), r"Variable\(\(3, 4\)\)"),
        (lambda: solve(Norm1(x), args=(1,)), "lambda"),
        (lambda: solve(Norm1(x), bounds=[(0, 1)] * 2), "a pair for each"),
        (lambda: solve(Norm1(x), jac=np.sign), "Residual"),
        (lambda: solve(Norm1(x), options={}), "aps.minimize"),
        (lambda: solve(Norm1(x), [x <= 1]), "constraints="),
        (lambda: Problem(Norm1(), ZERO), "x0="),
        (lambda: solve(cp.Minimize(cp.norm1(cp.Variable(2)))), "cp.Problem"),
        (lambda: Norm1(cp.Variable(2) - 1), "cp.Problem"),
        (lambda: SumSquares(x) + Norm1, r"Norm1\(\)"),
        (lambda: 0.1 * Norm1, r"Norm1\(\)"),
        (lambda: solve(Norm1(x), rule=aps.APS), "brackets"),
    ],
)
def test_a_slip_is_refused_with_its_remedy(attempt, words):
    with pytest.raises(aps.ModelError, match=words):
        attempt()


def test_deliberate_uses_are_not_refused():
    def pairwise(v):
        r = untraced(v) - b
        return r[:, None] - r

    for c in (pairwise, lambda v: untraced(v)[None, :] - b[:, None]):
        assert Problem(SumSquares(Residual(c)), x0=ZERO).value(ZERO) == pytest.approx((c(ZERO) ** 2).sum())
    assert Problem(lambda v: Norm1(v[0]) + v @ v, x0=ZERO).value(ZERO + 1) == 9
    inside = Problem(aps.Smooth(lambda v: (np.abs(C @ v - b) ** 2).sum()), x0=ZERO)
    assert "finite differences" not in str(inside.explain())


def test_a_variable_has_no_value():
    for attempt in (lambda: x.value, lambda: setattr(x, "value", ZERO)):
        with pytest.raises(AttributeError, match="x0="):
            attempt()


def test_the_command_takes_no_abbreviation(capsys):
    with pytest.raises(SystemExit):
        main(["compare", "script.py", "--seed", "3"])
    assert "--seed 3" in capsys.readouterr().err


@pytest.mark.parametrize(
    "f",
    [lambda v: ((np.linalg.norm(A - v, axis=1) - 2) ** 2).sum(), lambda v: np.log(np.linalg.norm(A @ v - b))],
)
def test_minimize_falls_back_to_smooth(f):
    result = scipy.optimize.minimize(f, ZERO, method=aps.minimize)
    assert result.success and result.fun == pytest.approx(scipy.optimize.minimize(f, ZERO).fun)


def test_names_are_the_earliest_and_cannot_be_hidden():
    objective = SumSquares(W - 1) + SumSquares(A @ x - b)

    def through(W, alias, bb):
        return Problem(objective)

    problem = through(None, x, b)
    assert set(problem.solve().x) == {"W", "x"} and "bb" not in str(problem.explain())


def test_an_overflow_stays_in_its_row():
    v = Variable(20)
    rows = as_expr([np.exp(-np.exp(v[i]) - v[i]) + np.exp(v[i]) for i in range(20)])
    point = np.append(np.ones(19), 1e3)
    found, expected = (evaluate([root], {v: point})[0] for root in (vectorise([rows])[0], rows))
    assert np.isinf(found[-1]) and np.allclose(found, expected)


def test_sampled_and_full_runs_share_a_plot():
    problem = Problem(SumSquares(A @ x - b))
    study = aps.compare(problem, {"full": {}, "batch": {"batch_size": 5, "max_iter": 30}}, seeds=1)
    grid, _ = study.curves("full", "samples")
    assert grid[-1] == 2 * 50 * study.records[0]["nit"]  # a pass for the step, and one for its test
    assert study.history("batch")["fun"][-1] == pytest.approx(((A @ study.x("batch") - b) ** 2).sum())
    assert "iterations" in study.plot_profile("nit").get_xlabel()


@pytest.mark.filterwarnings("error")
def test_zero_and_divergence_leave_a_useful_axis():
    variants = {g: {"rule": aps.Fixed(g), "method": "prox-gradient"} for g in (1e-5, 1e-4, 5e-3, 1.0)}
    best = np.linalg.lstsq(A, b, rcond=None)[0]
    study = aps.compare(
        Problem(SumSquares(A @ x - b)),
        variants,
        seeds=1,
        metric=lambda v, seed: np.abs(v - best).max().round(3),
        max_iter=300,
    )
    for ax in (study.plot(), study.plot(y="gap"), study.plot(y="fun"), study.plot_sensitivity()):
        ax.figure.canvas.draw()
        assert ax.get_ylim()[1] < 1e6
    assert ax.get_ylim()[0] < 0
