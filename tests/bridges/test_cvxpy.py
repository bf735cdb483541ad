"""CVXPY problems: each atom's value against CVXPY's own, and solutions against CVXPY's solvers."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import apsmodel as aps

RNG = np.random.default_rng(0)
A, b = RNG.standard_normal((12, 4)), RNG.standard_normal(12)
M = RNG.standard_normal((3, 4))
P = A.T @ A

SPELLINGS = {
    "reshape F": lambda x, X: cp.reshape(X, (2, 6), order="F"),
    "reshape C": lambda x, X: cp.reshape(X, (6, 2), order="C"),
    "vec": lambda x, X: cp.vec(X, order="F"),
    "index": lambda x, X: X[::-1, 1:3],
    "fancy index": lambda x, X: X[[0, 2], [1, 3]],
    "mask": lambda x, X: X[M > 0],
    "transpose": lambda x, X: X.T @ M,
    "hstack": lambda x, X: cp.hstack([X, M, X[:, :1]]),
    "vstack": lambda x, X: cp.vstack([X, x]),
    "bmat": lambda x, X: cp.bmat([[X, M], [M, X]]),
    "concatenate": lambda x, X: cp.concatenate([X, M], axis=1),
    "diag": lambda x, X: cp.diag(x) + cp.diag(x[:3], 1),
    "diagonal": lambda x, X: cp.diag(X[:, :3]),
    "upper_tri": lambda x, X: cp.vec(cp.upper_tri(X.T @ M), order="F"),
    "trace": lambda x, X: cp.trace(X[:, 1:]),
    "kron": lambda x, X: cp.kron(M[:2, :3], X),
    "convolve": lambda x, X: cp.convolve(b[:3], x),
    "cumsum": lambda x, X: cp.cumsum(X, axis=1),
    "diff": lambda x, X: cp.diff(X, axis=1),
    "sum": lambda x, X: cp.sum(X, axis=0, keepdims=True) / 3,
    "broadcast": lambda x, X: X + cp.reshape(x, (1, 4), order="F") + x[0],
    "sparse": lambda x, X: sp.csr_array(A) @ x + cp.sum(cp.multiply(sp.csr_array(M), X)),
    "products": lambda x, X: cp.multiply(X @ x, X[:, 0]) / x[1] + cp.prod(x),
    "powers": lambda x, X: cp.sqrt(x) + cp.inv_pos(x) + x**3 + cp.power(x, 1.7),
    "logs": lambda x, X: cp.log(x) + cp.log1p(x) + cp.entr(x) + cp.logistic(x) + cp.xexp(x) + cp.exp(x),
    "divergences": lambda x, X: cp.kl_div(x, X[0]) + cp.rel_entr(x, X[1]),
    "huber": lambda x, X: cp.huber(3 * X - 3, 0.7),
    "huber sum": lambda x, X: cp.sum(2 * cp.huber(A @ x, 1.5) / 7),
    "maximum": lambda x, X: cp.maximum(X, 1, M) - cp.minimum(X, 1) + cp.pos(X - 1) + cp.neg(X - 1),
    "max": lambda x, X: cp.max(X, axis=1) - cp.min(X),
    "norms": lambda x, X: cp.norm(X - 1, 1, axis=0) + cp.norm(X, 2, axis=0) + cp.norm(X, "inf", axis=0),
    "matrix norms": lambda x, X: sum(cp.norm(X - 1, p) for p in (1, 2, "inf", "fro", "nuc")),
    "pnorm": lambda x, X: cp.pnorm(x - 1, 3) + cp.harmonic_mean(x) + cp.geo_mean(x, [1, 2, 0, 1]),
    "log_sum_exp": lambda x, X: cp.log_sum_exp(X, axis=1) + cp.log_sum_exp(x),
    "sum_largest": lambda x, X: cp.sum_largest(X, 5) - cp.sum_smallest(x, 2),
    "quadratics": lambda x, X: cp.quad_form(x, P) + cp.sum_squares(X) + cp.quad_over_lin(x, X[0, 0]),
    "tv": lambda x, X: cp.tv(X) + cp.tv(x),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_values_agree(name):
    rng = np.random.default_rng(1)
    x, X = (
        cp.Variable(4, value=rng.uniform(0.5, 1.5, 4)),
        cp.Variable((3, 4), value=rng.uniform(0.5, 1.5, (3, 4))),
    )
    z = SPELLINGS[name](x, X)
    total = cp.sum(cp.multiply(rng.uniform(1, 2, z.shape), z)) + cp.sum(x) + cp.sum(X)
    problem = aps.Problem(cp.Problem(cp.Minimize(total)))
    assert problem.value({x: x.value, X: X.value}) == pytest.approx(total.value, rel=1e-12)


def convex_problems():
    x, S = cp.Variable(4), P[:3, :3] - 9 * np.eye(3) + np.triu(np.ones((3, 3)))
    fit = cp.sum_squares(A @ x - b)
    yield "lasso", cp.Minimize(fit + 2 * cp.norm1(x)), []
    yield "huber", cp.Minimize(cp.sum(cp.huber(A @ x - 3 * b, 0.5))), [cp.sum(x) == 1]
    yield "linear", cp.Maximize(b[:4] @ x + 3), [A @ x <= 1, x >= -2]
    yield "logs", cp.Maximize(cp.sum(cp.log(x)) - np.arange(1, 5) @ x), []
    yield "entropy", cp.Maximize(cp.sum(cp.entr(x)) + b[:4] @ x), [cp.sum(x) == 1]
    yield "inverse", cp.Minimize(cp.sum(cp.inv_pos(x - 2)) + cp.sum(x)), []
    yield "cube", cp.Minimize(cp.sum(x**3) + b[:4] @ x), []
    yield "cone", cp.Minimize(fit), [cp.SOC(x[0] + 0.1, x[1:])]
    yield "ellipsoid", cp.Minimize(b[:4] @ x), [cp.quad_form(x, P) <= 1]
    yield "feasibility", cp.Minimize(0), [cp.sum(x) == 1, x >= 0]
    for name, value in [
        ("nonneg", True),
        ("nonpos", True),
        ("bounds", [-0.1, np.array([0, 0.1, 1, np.inf])]),
    ]:
        yield name, cp.Minimize(cp.sum_squares(A @ cp.Variable(4, **{name: value}) - b)), []
    for name in ("PSD", "NSD", "symmetric", "diag"):
        yield name, cp.Minimize(cp.sum_squares(cp.Variable((3, 3), **{name: True}) - S)), []
    X = cp.Variable((3, 3))
    yield "semidefinite", cp.Minimize(cp.sum_squares(X - S)), [X >> np.eye(3)]


@pytest.mark.parametrize("name", [name for name, *_ in convex_problems()])
def test_convex_problems_agree_with_cvxpy(name):
    objective, constraints = next(rest for known, *rest in convex_problems() if known == name)
    problem = cp.Problem(objective, constraints)
    result = aps.solve(problem)
    assert result.success and problem.status == "optimal"
    assert problem.value == pytest.approx(result.fun)
    for variable in problem.variables():
        np.testing.assert_array_equal(result[variable], variable.value)
    assert result.fun == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("sense", [1, -1])
def test_duals_are_written_back(sense):
    x = cp.Variable(4)
    fit = cp.sum_squares(A @ x - b)
    constraints = [x >= 0.1, cp.sum(x) == 1, cp.Constant(0.5) == x[0], x[3] <= x[2] - 0.02]
    problem = cp.Problem(cp.Minimize(fit) if sense > 0 else cp.Maximize(-fit), constraints)
    aps.solve(problem)
    ours = [constraint.dual_value for constraint in constraints]
    problem.solve(solver=cp.CLARABEL)
    for dual, constraint in zip(ours, constraints, strict=True):
        np.testing.assert_allclose(dual, constraint.dual_value, atol=1e-4)


def test_phase_retrieval_is_not_dcp_and_starts_from_the_values():
    rng = np.random.default_rng(2)
    A, signal = rng.standard_normal((60, 5)), rng.standard_normal(5)
    x = cp.Variable(5)
    problem = cp.Problem(cp.Minimize(cp.norm1(cp.square(A @ x) - (A @ signal) ** 2)))
    assert not problem.is_dcp() and aps.Problem(problem).form == "prox-linear"
    for sign in (1, -1):
        x.value = sign * signal + 0.2
        result = aps.solve(problem)
        np.testing.assert_allclose(x.value, sign * signal, atol=1e-8)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result))[x], x.value)


def test_a_cube_is_a_cube_when_the_problem_is_not_convex():
    x = cp.Variable(value=-0.5)
    aps.solve(cp.Problem(cp.Minimize(cp.abs(x**3 + x + 10))))
    assert x.value == pytest.approx(-2)


def test_parameters_are_followed():
    x, weight, target = cp.Variable(4), cp.Parameter(nonneg=True), cp.Parameter(12, value=b)
    original = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - target) + weight * cp.norm1(x)))
    with pytest.raises(aps.ModelError, match="has no value"):
        aps.solve(original)
    weight.value = 1
    problem = aps.Problem(original)
    for weight.value, target.value in [(1, b), (5, 2 * b)]:
        assert problem.solve().fun == pytest.approx(original.solve(solver=cp.CLARABEL), rel=1e-7)


def test_several_starts_find_the_largest_maximum():
    x = cp.Variable(bounds=[-3, 3], value=-1.0)
    result = aps.solve(cp.Problem(cp.Maximize(x + 3 * x**2 - x**4)), starts=8)
    assert x.value == pytest.approx(1.30084, abs=1e-5)
    assert result.fun >= max(other.fun for other in result.others) > 0


def test_compare_takes_cvxpy_problems_and_leaves_them_alone():
    x = cp.Variable(4)
    problem = cp.Problem(cp.Minimize(cp.norm1(A @ x - b)))
    values = [
        aps.compare(source, {"APS": {}}).records[0]["fun"] for source in (problem, lambda seed: problem)
    ]
    assert x.value is None and values == pytest.approx([problem.solve(solver=cp.CLARABEL)] * 2)


def test_infeasible_is_reported_to_cvxpy():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= 1, x <= 0])
    with pytest.warns(aps.ConvergenceWarning):
        aps.solve(problem)
    assert (problem.status, problem.value, x.value) == ("infeasible", np.inf, None)


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: (cp.Maximize(cp.log_det(cp.Variable((2, 2), PSD=True))),), "log_det"),
        (lambda: (cp.Minimize(cp.abs(cp.Variable(integer=True))),), "integer"),
        (lambda: (cp.Minimize(cp.abs(cp.Variable(complex=True))),), "complex"),
        (lambda: (cp.Minimize(0), [cp.ExpCone(*cp.Variable(3))]), "ExpCone"),
    ],
)
def test_what_is_unsupported_is_named(make, named):
    with pytest.raises(aps.ModelError, match=named):
        aps.solve(cp.Problem(*make()))
