"""The ways in which people call a solver: args, bounds, named unknowns, SciPy's constraints, Maximize."""

import math
import pickle

import numpy as np
import pylops
import pyproximal
import pytest
import scipy.sparse as sp
import sympy
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

import apsmodel as aps

RNG = np.random.default_rng(0)
A, b = RNG.standard_normal((12, 3)), RNG.standard_normal(12)
TARGET = np.array([3.0, 4.0])


def distance(x, c=TARGET):
    return np.sum((x - c) ** 2)


def deviations(x, A, b, weight=1.0):
    return weight * np.abs(A @ x - b).sum()


def in_disc(x):
    return x @ x <= 1


def outside(x):
    return x @ x - 1


class Loss:
    def __call__(self, x, A, b):
        return deviations(x, A, b)


@pytest.mark.parametrize(
    "f", [deviations, lambda x, *data: deviations(x, *data), lambda x, A, b, /: deviations(x, A, b), Loss()]
)
def test_args_keep_the_structure(f):
    problem = aps.Problem(f, x0=np.zeros(3), args=(A, b))
    best = -optimize.linprog(-b, A_eq=A.T, b_eq=np.zeros(3), bounds=(-1, 1)).fun
    assert "finite differences" not in problem.explain()
    assert problem.solve().fun == pytest.approx(best)


def test_one_argument_needs_no_tuple_and_may_be_a_parameter():
    c = aps.Parameter([1.0, 2.0])
    problem = aps.Problem(distance, x0=[0, 0], args=c)
    for c.value in ([1.0, 2.0], [5.0, 6.0]):
        np.testing.assert_allclose(problem.solve().x, c.value)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ([(None, 1), (5, None)], [1, 5]),
        (np.array([[0, 1], [5, 6]]), [1, 5]),
        ((0, 3.5), [3, 3.5]),
        ([(0, 3.5)], [3, 3.5]),
        (Bounds([0, 5], 6), [3, 5]),
        ({"x": (None, 2)}, [2, 2]),
        ((None, None), [3, 4]),
        ([(1, 1), (None, None)], [1, 4]),
    ],
)
def test_bounds(bounds, expected):
    result = aps.solve(distance, [0, 0], bounds=bounds)
    np.testing.assert_allclose(result.x, expected)
    (multiplier,) = result.multipliers
    normal = multiplier["x"] if isinstance(bounds, dict) else multiplier
    np.testing.assert_allclose(normal, 2 * (TARGET - expected), atol=1e-6)


@pytest.mark.parametrize(
    "limit", [{"bounds": (0, None)}, {"constraints": [aps.Box(0, 9)]}, {"constraints": [aps.NonNegative()]}]
)
def test_a_start_outside_is_moved_before_the_first_call(limit):
    seen = []

    def f(x):
        if type(x) is np.ndarray:
            seen.append(x.min())
        return sum(entry - math.log(entry) for entry in x)

    np.testing.assert_allclose(aps.solve(f, [-5.0, 2.0], **limit).x, 1, atol=1e-6)
    assert min(seen) >= 0
    np.testing.assert_array_equal(aps.solve(distance, [-5.0, 2.0], max_iter=0, tol=0, **limit).x, [0, 2])


@pytest.mark.parametrize(
    "f",
    [
        lambda u, v, c: distance(u, c) + (v - 7) ** 2,
        lambda v, u, c: distance(u, c) + (v - 7) ** 2,
        lambda u, c, *, v: distance(u, c) + (v - 7) ** 2,
        lambda c, **p: distance(p["u"], c) + (p["v"] - 7) ** 2,
    ],
)
def test_unknowns_are_matched_by_name(f):
    constraints = [
        lambda v, u: u[0] <= v - 4,
        {"type": "ineq", "fun": lambda u, top: top - u[1], "args": [2]},
    ]
    start, bounds = {"u": [0, 0], "v": 0}, {"v": (0, 5)}
    problem = aps.Problem(f, constraints, start, args=(TARGET,), bounds=bounds)
    result = problem.solve()
    np.testing.assert_allclose([*result.x["u"], result["v"]], [1, 2, 5], atol=1e-7)
    np.testing.assert_allclose([*result.multipliers[:2], result.multipliers[2]["v"]], [4, 4, 8], atol=1e-5)
    assert problem.value(result.x) == pytest.approx(12) and problem.solve({"v": 3}).fun == pytest.approx(12)


def test_named_unknowns_in_blocks_and_as_variables():
    t = np.linspace(0, 2, 9)
    y = 2 * np.exp(-0.7 * t)
    fit = aps.Norm1(aps.Residual(lambda height, rate: height * np.exp(-rate * t) - y))
    assert aps.solve(fit, {"rate": 1, "height": 1}).x == pytest.approx({"rate": 0.7, "height": 2})
    u, v = aps.Variable(2), aps.Variable()
    result = aps.solve(lambda u, v: distance(u) + (v - 1) ** 2, {u: 0, v: 0}, [u <= 1])
    np.testing.assert_allclose([*result[u], result[v]], 1)
    result = aps.solve(lambda u, v, w: distance(u) + (v - w) ** 2, {"v": 0, "u": 0, "w": 5}, [u <= v, v <= 1])
    np.testing.assert_allclose([*result[u], result[v], result["w"]], 1, atol=1e-7)


@pytest.mark.parametrize(
    ("constraint", "multiplier"),
    [
        (in_disc, 4),
        (lambda x: [x @ x <= 1, x[0] >= -3], [4, 0]),
        (lambda x: aps.Ball(x, radius=1), [4.8, 6.4]),
        ({"type": "ineq", "fun": lambda x: 1 - x @ x}, 4),
        ({"type": "eq", "fun": outside, "jac": lambda x: 2 * x}, 4),
        (NonlinearConstraint(outside, -0.5, 0), 4),
        (NonlinearConstraint(lambda x: [-(x @ x), x[0]], [-1, -9], [0, np.inf]), [-4, 0]),
        (LinearConstraint(sp.eye_array(2), [0.6, 0], [0.6, 0.8]), [4.8, 6.4]),
    ],
)
def test_each_constraint_has_one_multiplier(constraint, multiplier):
    result = aps.solve(distance, [0.5, 0.5], constraint)
    np.testing.assert_allclose(result.x, [0.6, 0.8], atol=1e-6)
    np.testing.assert_allclose(result.multipliers, [multiplier], atol=1e-5)


def test_maximize_has_the_users_sign():
    x, seen = aps.Variable(2), []
    for objective in (lambda x: TARGET @ x, TARGET @ x):
        problem = aps.Problem(aps.Maximize(objective), [in_disc], [0, 0])
        result = problem.solve(callback=lambda state: seen.append(state.fun), starts=2)
        values = [
            result.fun,
            result.history["fun"][-1],
            result.others[0].fun,
            problem.value(result.x),
            seen[-1],
        ]
        np.testing.assert_allclose(values, 5)


def test_sympy_assumptions_relations_and_named_starts():
    p, n, r = sympy.Symbol("p", positive=True), sympy.Symbol("n", nonpositive=True), sympy.Symbol("r")
    objective = sympy.Abs(p) + (p + 1) ** 2 + (n - 1) ** 2 + (r + 1) ** 2
    result = aps.solve(objective, [1, 1, 1])
    assert result.x == pytest.approx([0, 0, -1]) and result.multipliers == []
    result = aps.solve(objective, {p: 1, "n": -1, r: 1}, [r >= p + 2])
    assert result.x == pytest.approx({"p": 0, "n": 0, "r": 2})
    assert aps.solve(p - sympy.log(p)).x == pytest.approx([1])


def test_a_sympy_function_that_scipy_lacks():
    m = sympy.Symbol("m")
    result = aps.solve((sympy.polylog(2, m) - sympy.polylog(2, 0.3).evalf()) ** 2, [0.5])
    assert result.x == pytest.approx([0.3])


def test_a_prox_that_is_not_its_functions_is_refused():
    x, v = aps.Variable(2), np.array([0.9, 1.2])
    for h in (
        aps.Prox(pyproximal.L0(sigma=0.1)),
        aps.Prox(lambda z: np.abs(z).sum(), lambda v, gamma: v / (1 + gamma)),
        aps.Prox(lambda z: np.abs(z).sum(), lambda v, gamma: np.maximum(v - gamma, 0)),
    ):
        with pytest.raises(aps.ModelError, match="does not minimise"):
            aps.solve(0.5 * aps.SumSquares(x - v) + h)


def problems():
    x, m = aps.Variable(3), sympy.Symbol("m", positive=True)
    for matrix in (aslinearoperator(A), pylops.MatrixMult(A), sp.csr_array(A)):
        yield aps.Problem(aps.SumSquares(matrix @ x - b) + aps.Parameter(0.1) * aps.Norm1(x))
    yield aps.Problem(
        deviations, [in_disc, LinearConstraint(A, ub=1)], np.ones(3), args=(A, b), bounds=(0, 1)
    )
    yield aps.Problem(aps.Maximize(-aps.Smooth(distance)), NonlinearConstraint(outside, -1, 0), [0, 0])
    yield aps.Problem(0, {"type": "eq", "fun": outside}, [1, 1])
    yield aps.Problem(sympy.besselj(0, m), x0=[3.0])
    yield aps.Problem(aps.SumSquares(A @ x - b) + aps.Prox(pyproximal.L1(sigma=0.1)))
    yield aps.Problem(aps.SumSquares(A @ x - b) + aps.Prox(aps.Norm1(), aps.Norm1().prox))
    yield aps.Problem(
        np.sum(np.cumsum(np.exp(x)) ** 2) + np.sum(np.convolve(x, b) ** 2) + np.maximum(x, 1).sum()
    )
    yield aps.Problem(aps.SumSquares(np.linalg.solve(A[:3], x) - 1) + aps.Huber(np.diff(x)))


def test_problems_and_their_results_pickle():
    for problem in problems():
        result = pickle.loads(pickle.dumps(problem.solve()))
        assert pickle.loads(pickle.dumps(problem)).solve().fun == pytest.approx(result.fun)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: aps.solve(deviations, np.zeros(3), args=(A,)), r"deviations\(x, A, b, weight\).*'b'"),
        (lambda: aps.solve(lambda u, v: u * v, {"u": 1, "w": 1}), "key 'w'"),
        (lambda: aps.solve(lambda u, v, w: u * v, {"u": 1, "v": 1}), "none is called w"),
        (lambda: aps.solve(lambda u, v: u * v, {"u": 1, "v": 1}, [lambda x: x >= 0]), "none is called x"),
        (lambda: aps.solve(lambda u, v: u * v, {"u": 1, "v": 1}, bounds=(0, 1)), "dict by name"),
        (lambda: aps.solve(distance, [0, 0], bounds={"y": (0, 1)}), "key 'y'"),
        (lambda: aps.solve(distance, [0, 0], bounds=(0, np.nan)), "nan"),
        (lambda: aps.solve(np.sum, np.ones(3), bounds=([0, 0, 0], [1, 1, 1])), r"Bounds\(lower, upper\)"),
        (lambda: aps.solve(distance, [0, 0], [outside]), "returns a comparison"),
        (lambda: aps.solve(distance, [0.5, 0], [lambda x: 0 <= x[0] <= 1]), "two constraints"),
        (lambda: aps.solve(distance, [0.5, 0], [lambda x: x[0] >= 0 and x[1] <= 1]), "two constraints"),
        (lambda: aps.solve(distance, [0, 0], [Bounds(0, 1)]), "bounds="),
        (lambda: aps.solve(distance, [0, 0], LinearConstraint(A, 0, 1)), "3 columns"),
        (lambda: aps.solve(aps.Problem(distance), [0, 0], bounds=(0, 1)), "already has its bounds"),
        (lambda: aps.Problem(distance).solve([0, 0], bounds=(0, 1)), r"Problem\(f, bounds"),
        (lambda: aps.solve(sympy.Symbol("k", integer=True) ** 2), "an integer"),
        (lambda: aps.solve(sympy.mathieus(1, 2, sympy.Symbol("k"))), "neither SciPy nor mpmath"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(aps.ModelError, match=message):
        call()
