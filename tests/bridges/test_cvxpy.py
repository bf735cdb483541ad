"""CVXPY problems: solutions and duals against CVXPY's solvers."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import apsmodel as aps

RNG = np.random.default_rng(0)
A, b = RNG.standard_normal((12, 4)), RNG.standard_normal(12)
M = RNG.standard_normal((3, 4))
C = A + 1j * A[::-1]
P = A.T @ A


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
    yield "curved pole", cp.Minimize(cp.inv_pos(1 - cp.square(x[0] - 3)) + cp.sum_squares(x)), []
    yield "curved root", cp.Maximize(cp.sqrt(1 - cp.sum_squares(x - 2)) + b[:4] @ x), []
    yield "kinked pole", cp.Minimize(cp.inv_pos(1 - cp.norm1(x - 2)) + 3 * b[:4] @ x), []
    yield "kinked log", cp.Maximize(cp.log(cp.min(x - 1)) - cp.sum_squares(x)), []
    yield "exponential cone", cp.Minimize(fit), [cp.ExpCone(x[0], x[1], x[2])]
    yield "power cone", cp.Minimize(fit), [cp.PowCone3D(x[0], x[1], x[2] + 1, 0.3)]
    yield "wide power cone", cp.Minimize(fit), [cp.PowConeND(x[:3], x[3] + 1, np.array([0.2, 0.3, 0.5]))]
    yield "running maximum", cp.Minimize(fit + cp.sum(cp.cummax(x))), []
    yield "sorted weights", cp.Minimize(fit + cp.dotsort(x, [3, 1, -1])), []
    s, y = cp.Variable(nonneg=True), cp.Variable(4)
    yield "perspective", cp.Minimize(cp.perspective(cp.sum_squares(x - 1) + 1, s) + fit + s**2 - 3 * s), []
    yield "support", cp.Minimize(fit + cp.suppfunc(y, [cp.norm(y - 1) <= 2])(x)), []
    yield "indicator", cp.Minimize(fit + cp.transforms.indicator([x >= 0.1])), []
    G, Y = M @ M.T, cp.Variable((3, 3), symmetric=True)
    cost, line = cp.trace(G @ Y), G + cp.diag(x[:3])
    yield "log_det", cp.Minimize(cost - cp.log_det(Y) + cp.sum(cp.abs(Y))), []
    yield "volume", cp.Minimize(cost), [cp.log_det(Y) >= 1]
    yield "lambda_max", cp.Minimize(cp.lambda_max(X) + cp.sum_squares(X - S)), []
    yield "lambda_min", cp.Maximize(cp.lambda_min(line)), [cp.sum(x) == 0, x[3] == 0]
    yield "two largest", cp.Minimize(cp.lambda_sum_largest(line, 1.5) + cp.sum_squares(x) / 9), []
    yield "tr_inv", cp.Minimize(cost + cp.tr_inv(Y)), []
    yield "matrix_frac", cp.Minimize(cp.matrix_frac(M, line) + cp.sum_squares(x)), []
    yield "von Neumann", cp.Maximize(cp.von_neumann_entr(Y) - cost / 5), [cp.trace(Y) == 1]
    z, H = cp.Variable(4, complex=True), cp.Variable((4, 4), hermitian=True)
    yield "complex data", cp.Minimize(cp.norm1(C @ x - b)), []
    yield "complex", cp.Minimize(cp.sum_squares(C @ z - b) + 3 * cp.norm1(z)), [cp.sum(z) == 1j]
    yield "imaginary", cp.Minimize(cp.norm(C @ cp.Variable(4, imag=True) - b)), []
    yield "hermitian", cp.Minimize(cp.real(cp.trace(C.conj().T @ C @ H))), [H >> 0, cp.trace(H) == 1]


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


@pytest.mark.parametrize(
    "source",
    [
        "cp.max(X, axis=0) <= -0.2",
        "cp.norm(X, 2, axis=1) <= 0.5",
        "cp.huber(X, 0.3) <= 0.4",
        "cp.log_sum_exp(1e3 * X) <= 1",
        "cp.sigma_max(X) <= 1",
        "cp.lambda_min(X[:, :3] + X[:, :3].T) >= 1",
        "cp.SOC(X[0] + 1, X[1:])",
        "cp.SOC(X[:, 0] + 1, X[:, 1:], axis=1)",
        "cp.ExpCone(X[0], X[1], X[2])",
        "cp.PowCone3D(X[0] + 1, X[1] + 1, 3 * X[2], 0.3)",
    ],
)
def test_duals_of_atoms_and_of_several_cones(source):
    X = cp.Variable(M.shape)
    constraint = eval(source, {"cp": cp, "X": X})
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - M)), [constraint])
    assert aps.solve(problem).success
    ours = [dual.value for dual in constraint.dual_variables]
    problem.solve(solver=cp.CLARABEL)
    for dual, theirs in zip(ours, constraint.dual_variables, strict=True):
        np.testing.assert_allclose(dual, theirs.value, atol=2e-3 * np.abs(theirs.value).max(), strict=True)


@pytest.mark.parametrize("kind", ["cone", "slack cone", "semidefinite", "hermitian"])
def test_cone_duals_are_written_back(kind):
    x, S = cp.Variable(4), P - 12 * np.eye(4)
    X = cp.Variable((4, 4), **{"hermitian" if kind == "hermitian" else "symmetric": True})
    if "cone" in kind:
        fit, cone = cp.sum_squares(x - b[:4]), cp.SOC(cp.Constant(9.0 if "slack" in kind else 0.2), x)
    else:
        fit, cone = cp.sum_squares(X - S - 1j * (kind == "hermitian") * (np.triu(P) - np.tril(P))), X >> 0
    problem = cp.Problem(cp.Minimize(fit), [cone])
    aps.solve(problem)
    ours = [dual.value for dual in cone.dual_variables]
    problem.solve(solver=cp.CLARABEL)
    for dual, theirs in zip(ours, cone.dual_variables, strict=True):
        assert dual.shape == theirs.value.shape
        np.testing.assert_allclose(dual, theirs.value, atol=2e-3)


def test_no_dual_is_left_from_an_earlier_solve():
    x = cp.Variable(3)
    cone = cp.ExpCone(*x)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [2, 1, 0])), [cone])
    problem.solve(solver=cp.CLARABEL)
    cone.dual_variables[0].value = 99.0
    with pytest.warns(aps.ConvergenceWarning):
        aps.solve(problem, max_iter=0)
    assert all(dual.value is None for dual in cone.dual_variables)


def test_the_start_follows_a_domain_that_a_parameter_moves():
    x, edge = cp.Variable(), cp.Parameter(value=0.0)
    problem = aps.Problem(cp.Problem(cp.Minimize(x + cp.inv_pos(x - edge))))
    for edge.value in (0.0, 7.0, -3.0):
        assert problem.solve().x == pytest.approx(edge.value + 1)


def test_a_geometric_program():
    X = cp.Variable((2, 2), pos=True)
    problem = cp.Problem(cp.Minimize(cp.pf_eigenvalue(X)), [cp.prod(X) >= 2, X[0, 1] == 3])
    assert aps.solve(problem).fun == pytest.approx(problem.solve(gp=True), rel=1e-6)


def test_quasiconvex_eigenvalue_problems():
    d = cp.Variable(value=0.3)
    G = np.array([[4.0, 1], [1, 0]]) + d * np.diag([0, 1.0])
    # With a = 4, the ratio of the eigenvalues is least at d = a + 2 / a.
    for objective in (cp.condition_number(G), cp.gen_lambda_max(np.eye(2), G) * cp.lambda_max(G)):
        d.value = 1.0
        assert aps.solve(cp.Problem(cp.Minimize(objective))).x == pytest.approx(4.5, rel=1e-5)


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
        (lambda: (cp.Minimize(cp.ceil(cp.Variable())),), "ceil.*not continuous"),
        (lambda: (cp.Minimize(cp.abs(cp.Variable(integer=True))),), "integer"),
        (lambda: (cp.Minimize(0), [cp.FiniteSet(cp.Variable(), [1, 2])]), "FiniteSet"),
    ],
)
def test_what_is_unsupported_is_named(make, named):
    with pytest.raises(aps.ModelError, match=named):
        aps.solve(cp.Problem(*make()))
