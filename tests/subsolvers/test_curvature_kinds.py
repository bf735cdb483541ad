"""A curvature matrix may be dense, sparse, diagonal or an operator, and terms may change in mid-run."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import apsmodel as aps
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Operator, Selection
from apsmodel.subsolvers.route import Route
from apsmodel.subsolvers.subproblem import Accuracy, Subproblem, Term

N = 240
ALL = Selection(np.arange(N), N)
RNG = np.random.default_rng(0)
ROOT = sp.csr_array(sp.eye_array(N) + sp.eye_array(N, format="csr")[RNG.permutation(N)] / 2)[: N - 20]
SPARSE = sp.csr_array(ROOT.T @ ROOT)
CURVATURES = {
    "sparse": SPARSE,
    "banded": sp.csr_array(sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(N, N))),
    "diagonal": linear.diagonal(RNG.random(N)),
    "operator": Operator((N, N), SPARSE.dot, SPARSE.dot),
}


def term(atom, J):
    return Term(atom, 1.0, np.random.default_rng(1).normal(size=J.shape[0]) / 4, J, J.shape[:1])


TERMS = {
    "nothing": [],
    "full rows": [term(aps.SumSquares(), RNG.normal(size=(3, N)))],
    "bounds": [term(aps.Box(-1, 1), ALL)],
    "groups": [term(aps.GroupNorm(groups=np.arange(N) // 3), ALL)],
    "kinks": [
        term(aps.Norm1(), ROOT[::2]),
        term(aps.Max(), ROOT[1::2]),
        term(aps.Norm1(), np.ones((1, N)) / 9),
    ],
}


def value(subproblem, step):
    return subproblem.proximal(step) - subproblem.decrease(step)


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("kind", CURVATURES)
def test_any_curvature_gives_the_step_that_clarabel_finds_with_its_root(kind, terms, monkeypatch):
    C = CURVATURES[kind]
    subproblem = Subproblem(np.ones(N), 3.0, np.cos(np.arange(N)), TERMS[terms], None, C)
    root = ROOT if kind in ("sparse", "operator") else None
    squares = [Term(aps.SumSquares(), 0.5, np.zeros(N - 20), root, (N - 20,))] if root is not None else []
    plain = replace(subproblem, terms=TERMS[terms] + squares, curvature=None if squares else linear.dense(C))
    least = value(subproblem, Route("cvxpy").solve(plain, Accuracy()).step)
    dense = linear.dense
    monkeypatch.setattr(linear, "dense", lambda J: pytest.fail("made dense") if J is C else dense(J))
    solution = Route().solve(subproblem, Accuracy(1e-9))
    assert value(subproblem, solution.step) == pytest.approx(least, rel=1e-7)
    assert solution.gap < 1e-6 * abs(least)


def test_a_subsolver_that_refuses_in_mid_run_is_replaced():
    ball = Subproblem(np.zeros(N), 1.0, np.ones(N), [term(aps.Norm2(), ALL)])
    scaled = replace(ball, metric=np.linspace(1, 2, N))
    mixing = replace(ball, terms=[term(aps.Norm1(), ROOT)])
    for route in (Route(), Route("closed-form")):
        assert route.solve(ball, Accuracy()).subsolver == "closed-form"
        for later in (scaled, mixing):
            expected = Route("cvxpy").solve(later, Accuracy()).step
            assert route.solve(later, Accuracy(1e-12)).step == pytest.approx(expected, abs=1e-5)
