"""`minimize` as a SciPy method, and operators from PyProximal and PyLops."""

import cvxpy as cp
import numpy as np
import pylops
import pyproximal
import pytest
import scipy.sparse as sp
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der

import apsmodel as aps

RNG = np.random.default_rng(0)
A, b = RNG.standard_normal((15, 6)), RNG.standard_normal(15)


def minimize(*args, **keywords):
    return optimize.minimize(*args, method=aps.minimize, **keywords)


@pytest.mark.parametrize(
    ("fun", "jac"),
    [(rosen, None), (rosen, "2-point"), (rosen, rosen_der), (lambda x: (rosen(x), rosen_der(x)), True)],
)
@pytest.mark.parametrize("front", [minimize, aps.minimize])
def test_rosenbrock(front, fun, jac):
    result = front(fun, [-1.2, 1, 0.5], jac=jac)
    assert isinstance(result, optimize.OptimizeResult) and result.success and result.status == 0
    assert result.nfev > 0 and result.njev > 0
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize("jac", [None, lambda x, A, b: np.sign(A @ x - b) @ A])
def test_kinks_are_found_through_args(jac):
    result = minimize(lambda x, A, b: np.abs(A @ x - b).sum(), np.zeros(6), args=(A, b), jac=jac)
    x = cp.Variable(6)
    assert result.success
    assert result.fun == pytest.approx(
        cp.Problem(cp.Minimize(cp.norm1(A @ x - b))).solve(solver=cp.CLARABEL), rel=1e-7
    )


HS71 = {
    "dicts": [
        {"type": "ineq", "fun": lambda x, least: np.prod(x) - least, "args": (25,)},
        {"type": "eq", "fun": lambda x: x @ x - 40, "jac": lambda x: 2 * x},
    ],
    "object": NonlinearConstraint(lambda x: [np.prod(x), x @ x], [25, 40], [np.inf, 40]),
}


@pytest.mark.parametrize(("spelling", "bounds"), [("dicts", [(1, 5)] * 4), ("object", Bounds(1, 5))])
def test_hock_schittkowski_71(spelling, bounds):
    result = minimize(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2], [1, 5, 5, 1], bounds=bounds, constraints=HS71[spelling]
    )
    assert result.success and result.maxcv < 1e-7
    assert result.fun == pytest.approx(17.0140173, abs=1e-6)


@pytest.mark.parametrize("matrix", [np.asarray, sp.csr_array])
def test_linear_and_nonsmooth_constraints_and_open_bounds(matrix):
    constraints = [
        LinearConstraint(matrix(A[:3]), [0.1, -np.inf, -0.1], [0.1, 0, 0.1]),
        {"type": "ineq", "fun": lambda x: 0.5 - np.abs(x).sum()},
    ]
    bounds = [(0, None), (None, 0.05)] * 3
    result = minimize(lambda x: np.sum((A @ x - b) ** 2), np.ones(6), bounds=bounds, constraints=constraints)
    x = cp.Variable(6)
    same = [
        A[0] @ x == 0.1,
        A[1] @ x <= 0,
        cp.abs(A[2] @ x) <= 0.1,
        cp.norm1(x) <= 0.5,
        x[::2] >= 0,
        x[1::2] <= 0.05,
    ]
    assert result.fun == pytest.approx(
        cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), same).solve(solver=cp.CLARABEL), rel=1e-6
    )


def test_callbacks_tolerance_and_options():
    seen = []
    result = minimize(rosen, [-1.2, 1], callback=seen.append, options={"maxiter": 4})
    assert (result.success, result.status, result.nit, len(seen), seen[0].shape) == (False, 1, 4, 4, (2,))

    def stop(intermediate_result):
        assert intermediate_result.fun == pytest.approx(rosen(intermediate_result.x))
        raise StopIteration

    assert minimize(rosen, [-1.2, 1], callback=stop).status == 99
    loose = minimize(rosen, [-1.2, 1], tol=1e-2)
    assert loose.success and np.linalg.norm(rosen_der(loose.x)) < 3e-2
    with pytest.warns(optimize.OptimizeWarning, match="ftol"):
        minimize(rosen, [1, 1], options={"ftol": 1e-3})


@pytest.mark.parametrize(
    "mistake",
    [
        {"bounds": [(0, 1)] * 3},
        {"constraints": {"type": "le", "fun": rosen}},
        {"constraints": [rosen]},
        {"constraints": NonlinearConstraint(lambda x: x, [0, 0, 0], 1)},
    ],
)
def test_mistakes(mistake):
    with pytest.raises(aps.ModelError):
        minimize(rosen, [0.5, 0.5], **mistake)


@pytest.mark.parametrize(
    ("operator", "term", "constraints"),
    [
        (pyproximal.L1(sigma=2.0), lambda x: 2 * cp.norm1(x), lambda x: []),
        (pyproximal.Euclidean(sigma=2.0), lambda x: 2 * cp.norm2(x), lambda x: []),
        (pyproximal.Box(0.0, 0.1), lambda x: 0, lambda x: [x >= 0, x <= 0.1]),
        (pyproximal.EuclideanBall(np.zeros(6), 0.2), lambda x: 0, lambda x: [cp.norm2(x) <= 0.2]),
    ],
)
def test_prox_takes_pyproximal_operators(operator, term, constraints):
    result = aps.solve(aps.Smooth(lambda x: np.sum((A @ x - b) ** 2)) + aps.Prox(operator), np.ones(6))
    x = cp.Variable(6)
    reference = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + term(x)), constraints(x))
    assert result.success and result.fun == pytest.approx(reference.solve(solver=cp.CLARABEL), rel=1e-6)


@pytest.mark.parametrize("traced", [False, True])
def test_matmul_takes_pylops_operators(traced):
    blur, slope = pylops.MatrixMult(A), pylops.FirstDerivative(6, kind="forward")

    def objective(x):
        return np.sum((blur @ x - b) ** 2) + np.abs(slope @ x).sum()

    result = aps.solve(objective if traced else objective(aps.Variable(6)), np.zeros(6))
    x = cp.Variable(6)
    reference = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + cp.norm1(slope.todense() @ x)))
    assert result.success and result.fun == pytest.approx(reference.solve(solver=cp.CLARABEL), rel=1e-6)
