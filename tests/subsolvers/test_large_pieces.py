"""Sums of maxima, ℓ1 balls and working sets of rows, against CVXPY and against all the rows at once."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import apsmodel as aps
from apsmodel.atoms.maxima import RowMax
from apsmodel.errors import InfeasibleError
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Selection
from apsmodel.subsolvers import interior_point
from apsmodel.subsolvers.route import Route
from apsmodel.subsolvers.subproblem import Accuracy, Subproblem, Term


def value(subproblem, step):
    return subproblem.proximal(step) - subproblem.decrease(step)


def least(subproblem):
    s = cp.Variable(len(subproblem.center))
    total, constraints = subproblem.gradient @ s + cp.sum_squares(s) / (2 * subproblem.gamma), []
    for term in subproblem.terms:
        form = term.atom.cvxpy((term.offset + linear.sparse(term.matrix) @ s).reshape(term.shape, order="C"))
        total, constraints = (
            (total, constraints + form) if term.atom.is_set else (total + term.weight * form, constraints)
        )
    cp.Problem(cp.Minimize(total), constraints).solve("CLARABEL")
    return value(subproblem, s.value)


def check(subproblem, solution, expected, tolerance=1e-6):
    step = solution.step
    assert value(subproblem, step) == pytest.approx(expected, rel=tolerance, abs=tolerance)
    assert solution.gap <= 1e-8 * (1 + abs(expected))
    force = subproblem.gradient + step / subproblem.gamma
    for term, u in zip(subproblem.terms, solution.multipliers, strict=True):
        force = force + linear.rmatvec(term.matrix, u)
        assert not term.atom.is_set or term.atom.violation(term.argument(step)) < 1e-10
    assert np.abs(force).max() < 1e-5


@pytest.mark.parametrize(
    ("subsolver", "rows", "n", "density"),
    [
        ("active-set", 6, 4, 1),
        ("interior-point", 6, 4, 1),
        ("first-order", 6, 4, 1),
        ("interior-point", 300, 50, 1),
        ("interior-point", 300, 250, 0.01),
    ],
)
def test_a_sum_of_maxima(subsolver, rows, n, density):
    rng = np.random.default_rng(0)
    J = rng.normal(size=(3 * rows, n)) * (rng.random((3 * rows, n)) < density)
    term = Term(RowMax(), 0.7, rng.normal(size=3 * rows), J if density == 1 else sp.csr_array(J), (rows, 3))
    subproblem = Subproblem(np.zeros(n), 100.0, rng.normal(size=n) / 10, [term])
    check(subproblem, Route(subsolver).solve(subproblem, Accuracy(1e-11)), least(subproblem))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([0.3, 3, 300]), st.sampled_from([1e-2, 1e6]), st.booleans())
def test_l1_balls(seed, radius, gamma, second):
    rng, n = np.random.default_rng(seed), 12
    center = rng.normal(size=n) / 4
    terms = [
        Term(aps.Ball(radius=radius, norm=1), 1.0, center, Selection(np.arange(n), n), (n,)),
        Term(aps.Box(0, 0), 1.0, center.sum(keepdims=True) - 0.1, np.ones((1, n)), (1,)),
        Term(aps.SumSquares(), 0.5, rng.normal(size=4), rng.normal(size=(4, n)), (4,)),
    ]
    B = rng.normal(size=(5, n))
    terms += [Term(aps.Ball(radius=1, norm=1), 1.0, B @ center, B, (5,))] * second
    subproblem = Subproblem(center, gamma, rng.normal(size=n), terms)
    check(subproblem, Route("interior-point").solve(subproblem, Accuracy(1e-12)), least(subproblem))


def test_an_l1_ball_out_of_reach_is_infeasible():
    ball = Term(aps.Ball(radius=1, norm=1), 1.0, np.zeros(5), Selection(np.arange(5), 5), (5,))
    total = Term(aps.Box(2, 2), 1.0, np.zeros(1), np.ones((1, 5)), (1,))
    with pytest.raises(InfeasibleError):
        Route().solve(Subproblem(np.zeros(5), 1.0, np.zeros(5), [ball, total]), Accuracy())


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize(
    "atom",
    [aps.Norm1(), aps.Hinge(), aps.Quantile(tau=0.9), aps.NormInf(), aps.CVaR(alpha=0.8), aps.Box(-20, 20)],
)
def test_a_working_set_of_rows_gives_the_step_that_all_the_rows_give(atom, constrained, monkeypatch):
    rng, m, n = np.random.default_rng(1), 4000, 10
    J = rng.normal(size=(m, n)) * np.geomspace(0.3, 3, n)
    terms = [Term(atom, 1.0, J @ rng.normal(size=n) / 3 + rng.normal(size=m), J, (m,))]
    terms += [Term(aps.Simplex(), 1.0, np.full(n, 0.1), Selection(np.arange(n), n), (n,))] * constrained
    subproblem = Subproblem(np.full(n, 0.1), 1e4, rng.normal(size=n) / 100, terms)
    sizes, minimise = [], interior_point._minimise
    monkeypatch.setattr(
        interior_point, "_minimise", lambda s, *a: sizes.append(s.layout.m) or minimise(s, *a)
    )
    solution = Route("interior-point").solve(subproblem, Accuracy(1e-11))
    assert max(sizes) < m / 3
    monkeypatch.setattr(interior_point, "screened", lambda *_: None)
    whole = Route("interior-point").solve(subproblem, Accuracy(1e-11))
    check(subproblem, solution, value(subproblem, whole.step), 1e-9)


def test_a_few_full_rows_keep_the_last_digits_at_a_huge_gamma():
    rng, n = np.random.default_rng(0), 600
    terms = [
        Term(aps.SumSquares(), 1.0, np.zeros(30), rng.normal(size=(30, n)), (30,)),
        Term(aps.Simplex(), 1.0, np.zeros(n), Selection(np.arange(n), n), (n,)),
    ]
    subproblem = Subproblem(np.zeros(n), 1e11, -rng.random(n), terms)
    assert Route("interior-point").solve(subproblem, Accuracy(1e-15)).gap < 1e-12


def test_clarabel_without_the_fixed_entries_and_the_links_agrees_with_cvxpy():
    rng, n = np.random.default_rng(0), 1600
    known = 2.0 * (rng.random(n) < 0.5)
    differences = sp.csr_array(sp.vstack([sp.eye_array(n, k=k) - sp.eye_array(n) for k in (1, 40)]))
    terms = [
        Term(aps.GroupNorm(axis=0), 1.0, np.zeros(2 * n), differences, (2, n)),
        Term(aps.Box(0, 0), 1.0, known * rng.random(n), Selection(np.arange(n), n, known), (n,)),
        Term(aps.Huber(delta=0.3), 0.1, rng.normal(size=n), differences[:n], (n,)),
    ]
    subproblem = Subproblem(np.zeros(n), 50.0, np.zeros(n), terms)
    check(subproblem, Route("cvxpy").solve(subproblem, Accuracy()), least(subproblem))
