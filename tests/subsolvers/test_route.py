"""Which subsolver "auto" chooses, when it changes its mind, and what it says when none applies."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import apsmodel as aps
from apsmodel.errors import SubsolverError
from apsmodel.linalg.linear import Operator, Selection
from apsmodel.subsolvers import cone_forms
from apsmodel.subsolvers.first_order import FirstOrder
from apsmodel.subsolvers.route import Route
from apsmodel.subsolvers.subproblem import Accuracy, Subproblem, Term


def dense(m, n):
    return np.random.default_rng(0).standard_normal((m, n))


def scattered(m, n, each=5):
    rng = np.random.default_rng(0)
    places = np.repeat(np.arange(m), each), rng.integers(n, size=m * each)
    return sp.csr_array((rng.standard_normal(m * each), places), shape=(m, n))


def banded(n):
    return sp.csr_array(sp.diags_array([1.0, 3.0, -2.0], offsets=[-1, 0, 1], shape=(n, n)))


def implicit(n):
    return Operator((n, n), np.cumsum, lambda u: np.cumsum(u[::-1])[::-1])


def subproblem(loss, J, penalty=None, offset=None):
    m, n = J.shape
    offset = np.random.default_rng(1).standard_normal(m) if offset is None else offset
    terms = [Term(loss, 1.0, offset, J, (m,))]
    terms += [] if penalty is None else [Term(penalty, 1.0, np.zeros(n), Selection(np.arange(n), n), (n,))]
    return Subproblem(np.zeros(n), 100.0, np.zeros(n), terms)


@pytest.mark.parametrize(
    ("loss", "matrix", "penalty", "expected"),
    [
        (aps.Norm1, lambda: dense(20, 5), None, "active-set"),
        (aps.Norm1, lambda: dense(400, 50), None, "interior-point"),
        (aps.Norm1, lambda: dense(20_000, 20), None, "interior-point"),
        (aps.Norm1, lambda: dense(1600, 200), None, "first-order"),
        (aps.Norm1, lambda: banded(20_000), None, "interior-point"),
        (aps.Norm1, lambda: scattered(8000, 3000), None, "first-order"),
        (aps.Norm1, lambda: implicit(500), None, "first-order"),
        (aps.SumSquares, lambda: dense(1600, 200), None, "closed-form"),
        (aps.SumSquares, lambda: dense(1500, 1000), None, "first-order"),
        (aps.SumSquares, lambda: banded(20_000), None, "closed-form"),
        (aps.SumSquares, lambda: scattered(8000, 3000), None, "first-order"),
        (aps.SumSquares, lambda: dense(300, 2000), aps.Norm1(), "working-set"),
        (aps.SumSquares, lambda: dense(300, 2000), aps.MCP(lam=1), "working-set"),
        (aps.Norm2, lambda: dense(20, 5), aps.Norm1(), "cvxpy"),
        (aps.Norm2, lambda: dense(100, 500), aps.Norm1(), "first-order"),
    ],
)
def test_the_first_choice_follows_size_and_structure(loss, matrix, penalty, expected):
    assert Route().first(subproblem(loss(), matrix(), penalty)) == expected


def test_first_order_stays_while_it_is_quick():
    A, route = dense(1600, 200), Route()
    consistent = subproblem(aps.Norm1(), A, offset=A @ np.ones(200))
    for _ in range(3):
        solution = route.solve(consistent, Accuracy(1e-3))
        assert solution.subsolver == "first-order"
        assert solution.step == pytest.approx(-np.ones(200), abs=1e-2)


def test_first_order_gives_way_for_good_when_it_is_slow():
    noisy, route = subproblem(aps.Norm1(), dense(1600, 200)), Route()
    assert route.solve(noisy, Accuracy(0.1)).subsolver == "first-order"
    solution = route.solve(noisy, Accuracy(1e-10))
    assert solution.subsolver == "interior-point"
    assert solution.gap <= 1e-10 * noisy.decrease(solution.step)
    assert route.solve(noisy, Accuracy(0.1)).subsolver == route.first(noisy) == "interior-point"


def test_conjugate_gradients_give_way_to_cholesky_on_an_ill_conditioned_matrix():
    A = np.cumsum(dense(1500, 1000), axis=1)
    problem = subproblem(aps.SumSquares(), A)
    solution = Route().solve(problem, Accuracy(1e-8))
    expected = np.linalg.solve(2 * A.T @ A + np.eye(1000) / 100, -2 * problem.terms[0].offset @ A)
    assert solution.subsolver == "closed-form"
    assert solution.step == pytest.approx(expected, abs=1e-8)


def test_a_failure_passes_the_subproblem_on(monkeypatch):
    def fail(*arguments):
        raise SubsolverError("No.")

    monkeypatch.setattr(FirstOrder, "solve", fail)
    assert (
        Route().solve(subproblem(aps.Norm1(), dense(1600, 200)), Accuracy(0.1)).subsolver == "interior-point"
    )


def test_a_subsolver_that_is_asked_for_is_kept():
    noisy = subproblem(aps.Norm1(), dense(1600, 200))
    assert Route("interior-point").first(noisy) == "interior-point"
    assert Route("first-order").solve(noisy, Accuracy(1e-4)).subsolver == "first-order"


def test_a_refusal_shows_a_nest_as_the_user_wrote_it():
    x = aps.Variable(4, name="x")
    nest = (np.maximum(x, 0) ** 3).sum()
    for problem, options in [
        (nest + aps.Norm0(x), {}),
        (nest + aps.Norm1(x), {"subsolver": "interior-point"}),
    ]:
        with pytest.raises(aps.ModelError, match=r"maximum\(x, 0\)") as caught:
            aps.solve(problem, np.ones(4), **options)
        assert "Composite" not in str(caught.value)


def test_a_refusal_names_the_subsolvers_that_would_do():
    x = aps.Variable(300)
    with pytest.raises(aps.ModelError, match='Use "auto", or "first-order"'):
        aps.solve(aps.Norm1(aslinearoperator(dense(300, 300)) @ x - 1), subsolver="closed-form")


def test_cvxpy_canonicalises_each_atom_once(monkeypatch):
    seen, derive = [], cone_forms._from_cvxpy
    monkeypatch.setattr(cone_forms, "_from_cvxpy", lambda *given: seen.append(1) or derive(*given))
    A, x = dense(12, 3), aps.Variable(3)
    result = aps.solve(aps.Norm2((A @ x) ** 2 - 1) + aps.NormInf(x) / 10, np.ones(3))
    assert result.subsolver == "cvxpy" and result.counts["subproblems"] > len(seen) == 1


@pytest.mark.parametrize("in_setting", [False, True])
def test_a_parameter_inside_a_nest_reaches_cvxpy(in_setting):
    A, x, z, p = dense(12, 3), aps.Variable(3), cp.Variable(3), aps.Parameter(0.2)
    inner = aps.Quantile(A @ x - 1, tau=p) if in_setting else p * aps.Norm1(A @ x - 1)
    problem = aps.Problem(np.maximum(inner, aps.Norm2(x - 2)))
    for p.value in (0.2, 0.9):
        r, v = A @ z - 1, float(p.value)
        theirs = cp.sum(cp.maximum(v * r, (v - 1) * r)) if in_setting else v * cp.norm1(r)
        expected = cp.Problem(cp.Minimize(cp.maximum(theirs, cp.norm2(z - 2)))).solve("CLARABEL")
        assert problem.solve().fun == pytest.approx(expected, rel=1e-6)
