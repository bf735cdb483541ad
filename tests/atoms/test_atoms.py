"""Each atom's mathematics against CVXPY, brute force, finite differences and exact arithmetic."""

import itertools
import math
import pickle

import cvxpy as cp
import mpmath
import numpy as np
import pytest
import scipy.sparse as sp

from apsmodel import atoms
from apsmodel.atoms import (
    MCP,
    PSD,
    SCAD,
    TV,
    Affine,
    Ball,
    Box,
    CVaR,
    GroupNorm,
    HalfSpace,
    Hinge,
    Huber,
    Logistic,
    LogSum,
    LogSumExp,
    Max,
    NonNegative,
    Norm0,
    Norm1,
    Norm2,
    NormInf,
    NuclearNorm,
    Quantile,
    Rank,
    SecondOrderCone,
    Simplex,
    SortedNorm1,
    Sparse,
    SpectralNorm,
    Sphere,
    SumSquares,
)
from apsmodel.language.expression import Variable
from apsmodel.linalg import linear

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

STEPS = [0.01, 0.1, 1.0, 2.7, 3.0, 10.0, 100.0]
ROWS = np.array([[1.0, 2, 0, -1], [0, 1, 1, 3], [1, 3, 1, 2], [0, 0, 0, 0]])  # rank 2
ANY_SHAPE = [
    Norm1(),
    Norm2(),
    NormInf(),
    Max(),
    LogSumExp(),
    SumSquares(),
    Huber(delta=0.7),
    Hinge(),
    Logistic(),
    TV(),
    *(Quantile(tau=tau) for tau in (0, 0.3, 0.5, 1)),
    *(CVaR(alpha=alpha) for alpha in (0, 0.6, 0.99)),
    Box(-1, 0.5),
    Box(upper=1),
    NonNegative(),
    Simplex(2),
    *(Ball(1.5, norm=p) for p in (1, 2, np.inf)),
]
CONVEX = [
    *itertools.product(ANY_SHAPE, [(), (2, 3)]),
    (TV(), (9,)),
    (TV(), (1, 5)),
    (SortedNorm1(weights=[3, 2, 2, 1, 0.5, 0]), (2, 3)),
    (GroupNorm(axis=0), (2, 3)),
    (GroupNorm(axis=-1), (2, 3)),
    (GroupNorm(groups=[[0, 4], [1], [5, 2]]), (2, 3)),
    (GroupNorm(groups=["b", "a", "b", "c", "a"]), (5,)),
    (GroupNorm(groups=[[0, 1, 2], [2, 3]]), (4,)),
    (NuclearNorm(), (2, 3)),
    (SpectralNorm(), (3, 2)),
    (Box([0, None, 1], [np.inf, 0.5, 1]), (2, 3)),
    (Affine(ROWS[:2], [1, 2]), (4,)),
    (Affine(ROWS, [1, 2, 3, 0]), (4,)),
    (Affine(sp.csr_array(ROWS), [1, 2, 3, 0]), (4,)),
    (HalfSpace([[1, -2, 0], [3, 1, 1]], -1), (2, 3)),
    (SecondOrderCone(), (3,)),
    (PSD(), (3, 3)),
    (PSD(), (1, 1)),
]
PENALTIES = [MCP(lam=1), MCP(lam=0.4, a=0.5), SCAD(lam=1), SCAD(lam=0.6, a=2), LogSum(eps=0.1), LogSum(eps=2)]
ALL = [*CONVEX, *itertools.product(PENALTIES, [(), (2, 3)])]
FINITE = [(atom, shape) for atom, shape in ALL if not atom.is_set]


def each(cases):
    names = [f"{type(atom).__name__}-{'x'.join(map(str, shape))}" for atom, shape in cases]
    return pytest.mark.parametrize(("atom", "shape"), cases, ids=names)


def offering(method, cases):
    return each([(atom, shape) for atom, shape in cases if atom.rebuilt([Variable(shape)]).offers(method)])


def points(shape, count=12):
    """Zero, then points in general position, then points with ties and entries on kinks."""
    rng = np.random.default_rng(0)
    general = [np.asarray(2 * rng.standard_normal(shape)) for _ in range(count)]
    return [np.zeros(shape), *general, *(np.asarray(np.round(z / 2)) for z in general)]


def test_every_atom_is_covered():
    covered = {type(atom).__name__ for atom, _ in ALL} | {"Norm0", "Sparse", "Rank", "Sphere"}
    covered |= {"LogDet", "MaxEigenvalue"}  # of symmetric matrices, in a file of their own
    assert covered == set(atoms.__all__) - {"Atom", "Set", "Piece"}


@pytest.mark.parametrize(
    ("atom", "expected"),
    [
        (Norm1(), 7.5),
        (Norm2(), math.sqrt(25.25)),
        (NormInf(), 4),
        (Max(), 3),
        (SumSquares(), 25.25),
        (Huber(delta=2), 4 + 6 + 0.125),
        (Quantile(tau=0.25), 0.875 + 3),
        (Hinge(), 5 + 1 + 0.5),
        (Logistic(), sum(math.log(1 + math.exp(-z)) for z in (3, -4, 0, 0.5))),
        (LogSumExp(), math.log(sum(math.exp(z) for z in (3, -4, 0, 0.5)))),
        (CVaR(alpha=0.5), 1.75),
        (CVaR(alpha=0.625), 3.25 / 1.5),
        (TV(), 7 + 4 + 0.5),
        (GroupNorm(groups=[7, 7, 2, 2]), 5.5),
        (SortedNorm1(weights=[3, 2, 1, 1]), 18.5),
        (MCP(lam=1, a=3.5), 3 - 9 / 7 + 1.75 + 0.5 - 0.25 / 7),
        (SCAD(lam=1), (2 * 3.7 * 3 - 9 - 1) / 5.4 + 4.7 / 2 + 0.5),
        (LogSum(eps=0.5), math.log(7 * 9 * 2)),
        (Norm0(), 3),
        (Box(-4, 3), 0),
        (Box(-4, 2.9), math.inf),
        (Sparse(3), 0),
        (Sparse(2), math.inf),
    ],
    ids=lambda case: type(case).__name__,
)
def test_values_by_hand(atom, expected):
    assert atom.value([3, -4, 0, 0.5]) == pytest.approx(expected)


@each(CONVEX)
def test_value_agrees_with_cvxpy(atom, shape):
    z = cp.Variable(shape)
    form = atom.cvxpy(z)
    for point in points(shape):
        for z.value in [point, atom.prox(point, 1.0)] if atom.is_set else [point]:
            if atom.is_set:
                inside = all(np.max(c.violation()) < 1e-9 for c in form)
                assert atom.value(z.value) == (0 if inside else math.inf)
                assert (atom.violation(z.value) < 1e-9) == inside
            else:
                assert form.is_convex()
                assert atom.value(point) == pytest.approx(form.value, abs=1e-12)


@offering("prox", CONVEX)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_convex_prox_agrees_with_cvxpy(atom, shape):
    z, v, gamma = cp.Variable(shape), cp.Parameter(shape), cp.Parameter(nonneg=True)
    distance = cp.sum(cp.square(z - v)) / 2
    if atom.is_set:
        problem = cp.Problem(cp.Minimize(distance), atom.cvxpy(z))
    else:
        problem = cp.Problem(cp.Minimize(distance + gamma * atom.cvxpy(z)))
    for gamma.value, v.value in zip(STEPS * 2, points(shape, 7), strict=False):
        problem.solve(solver=cp.CLARABEL)
        before = np.copy(v.value)
        y = atom.prox(v.value, gamma.value)
        assert np.shape(y) == shape
        assert np.array_equal(v.value, before)
        assert not np.shares_memory(y, v.value)
        # The objective is strongly convex, so its value pins the point.
        found = gamma.value * atom.value(y) + np.sum((y - v.value) ** 2) / 2
        assert found == pytest.approx(problem.value, rel=1e-6, abs=2e-6)


@pytest.mark.parametrize("atom", [Logistic(), LogSumExp(), Huber(delta=0.5)], ids=lambda a: type(a).__name__)
@pytest.mark.parametrize("gamma", [1e-12, 1e-3, 1.0, 1e3, 1e8])
@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e3])
def test_smooth_prox_solves_its_equation(atom, gamma, scale):
    v = scale * np.random.default_rng(1).standard_normal(40)
    y = atom.prox(v, gamma)
    # The gradient's slope is at most 1, so γ magnifies the rounding of y.
    rounding = 1e-13 * (1 + gamma) * (1 + np.abs(y).max())
    assert np.abs(y - v + gamma * atom.subgradient(y)).max() <= rounding


@pytest.mark.parametrize("gamma", [1e-12, *STEPS, 1e12])
def test_tv_prox_has_a_dual_certificate(gamma):
    v = np.random.default_rng(2).integers(-3, 4, 500).cumsum().astype(float)
    y = TV().prox(v, gamma)
    dual, jumps = np.cumsum(y - v), np.diff(y)
    assert abs(dual[-1]) < 1e-9
    assert np.abs(dual).max() <= gamma + 1e-9
    moved = np.abs(jumps) > 1e-9
    np.testing.assert_allclose(dual[:-1][moved], gamma * np.sign(jumps[moved]), atol=1e-9)


@pytest.mark.parametrize("atom", [*PENALTIES, MCP(lam=0), Norm0()], ids=lambda a: type(a).__name__)
def test_nonconvex_prox_beats_a_grid(atom):
    grid, v = np.arange(-2000, 2001) / 50, np.linspace(-39, 39, 1201)
    costs = np.array([atom.value(z) for z in grid])
    for gamma in [*STEPS, 0.5]:
        y = atom.prox(v, gamma)
        found = np.array([atom.value(z) for z in y]) + (y - v) ** 2 / (2 * gamma)
        assert (found <= (costs + (grid - v[:, None]) ** 2 / (2 * gamma)).min(axis=1) + 1e-12).all()


def test_mcp_prox_keeps_a_large_entry_at_a_large_step():
    assert MCP(lam=1, a=3).prox(4.5, 5) == 4.5


@pytest.mark.parametrize("k", [0, 2, 6, 9])
def test_sparse_projection_against_enumeration(k):
    for v in points((2, 3)):
        y = Sparse(k).prox(v, 1.0)
        least = min(sum(np.square(dropped)) for dropped in itertools.combinations(v.flat, max(6 - k, 0)))
        assert np.count_nonzero(y) <= k
        assert np.sum((y - v) ** 2) == pytest.approx(least)


def test_rank_and_sphere_projections_against_grids():
    angles = np.linspace(0, 2 * np.pi, 5000)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    for v in points((2, 3)):
        y = Rank(1).prox(v, 1.0)
        assert np.linalg.matrix_rank(y, tol=1e-12) <= 1
        assert np.sum((y - v) ** 2) <= np.sum(v**2) - ((circle @ v) ** 2).sum(axis=1).max() + 1e-12
    for v in points((2,)):
        y = Sphere(2).prox(v, 1.0)
        assert np.linalg.norm(y) == pytest.approx(2)
        assert np.linalg.norm(y - v) <= np.linalg.norm(2 * circle - v, axis=1).min() + 1e-12


@pytest.mark.parametrize("consistent", [True, False])
def test_large_sparse_affine_with_dependent_rows(consistent):
    rng = np.random.default_rng(3)
    half = sp.eye_array(200, 700) + sp.random_array((200, 700), density=0.01, random_state=rng)
    A = sp.vstack([half, 3 * half]).tocsr()
    b, v = A @ rng.standard_normal(700), rng.standard_normal(700)
    b[-1] += 0 if consistent else 1e-3
    atom = Affine(A, b)
    assert atom.is_empty() != consistent
    if consistent:
        expected = v - np.linalg.lstsq(A.toarray(), A @ v - b)[0]
        np.testing.assert_allclose(pickle.loads(pickle.dumps(atom)).prox(v, 1.0), expected, atol=1e-10)


@each([(atom, shape) for atom, shape in [*ALL, (Norm0(), (2, 3))] if atom.separable and shape])
def test_separable_prox_takes_a_step_an_entry(atom, shape):
    steps = np.reshape(STEPS[1:], shape)
    for v in points(shape):
        expected = [atom.prox(v, step).flat[i] for i, step in enumerate(steps.flat)]
        np.testing.assert_allclose(atom.prox(v, steps).ravel(), expected, atol=1e-12)


@offering("pieces", CONVEX)
def test_pieces_sum_to_the_value(atom, shape):
    for z in [*points(shape, 2), *([atom.prox(points(shape)[1], 1.0)] if atom.is_set else [])]:
        total = 0.0
        for piece in atom.pieces(shape):
            r = (
                np.ravel(z) if piece.matrix is None else linear.dense(piece.matrix) @ np.ravel(z)
            ) - piece.shift
            if piece.curvature:
                u = np.clip(r / piece.curvature, piece.lower, piece.upper)
            elif piece.total is None:
                u = np.where(r > 1e-12, piece.upper, np.where(r < -1e-12, piece.lower, 0.0))
            else:
                u = np.full(r.size, piece.lower)
                for i in np.argsort(-r):
                    u[i] += min(piece.upper - piece.lower, piece.total - u.sum())
            total += u @ r - (piece.curvature * u @ u / 2 if piece.curvature else 0)
        assert total == pytest.approx(atom.value(z), abs=1e-10)


@each(FINITE)
def test_subgradient_inequality_and_difference(atom, shape):
    for a, b in itertools.product(points(shape, 4), repeat=2):
        g = atom.subgradient(b)
        assert np.shape(g) == shape
        for z in (a, np.asarray(b + 1e-3 * a)):
            change = atom.value(z) - atom.value(b)
            assert change >= np.vdot(g, z - b) - atom.weak_convexity / 2 * np.sum((z - b) ** 2) - 1e-12
            assert atom.difference(z, b) == pytest.approx(change, abs=1e-12)


@pytest.mark.parametrize(
    ("atom", "exact"),
    [
        (Norm1(), lambda z: sum(map(abs, z))),
        (SumSquares(), lambda z: sum(t * t for t in z)),
        (Norm2(), mpmath.norm),
        (GroupNorm(groups=[0, 0, 1, 1]), lambda z: mpmath.norm(z[:2]) + mpmath.norm(z[2:])),
        (Huber(), lambda z: sum(t * t / 2 if abs(t) < 1 else abs(t) - 0.5 for t in z)),
        (Hinge(), lambda z: sum(max(0, 1 - t) for t in z)),
        (Quantile(tau=0.25), lambda z: sum(max(t / 4, -3 * t / 4) for t in z)),
        (Logistic(), lambda z: sum(mpmath.log(1 + mpmath.exp(-t)) for t in z)),
        (LogSumExp(), lambda z: mpmath.log(sum(map(mpmath.exp, z)))),
        (CVaR(alpha=0.25), lambda z: sum(sorted(z)[1:]) / 3),
        (LogSum(eps=1), lambda z: sum(mpmath.log(1 + abs(t)) for t in z)),
        (MCP(lam=1), lambda z: sum(abs(t) - t * t / 6 if abs(t) < 3 else 1.5 for t in z)),
    ],
    ids=lambda case: type(case).__name__,
)
@pytest.mark.parametrize("move", [1e-13, 1e3])
def test_difference_keeps_its_digits(atom, exact, move):
    b = np.array([0.3, -2.1, 1.7, -900.0])
    a = b + move * np.array([1.0, -0.3, 0.7, 0.0])
    with mpmath.workdps(60):
        expected = float(exact(list(map(mpmath.mpf, a))) - exact(list(map(mpmath.mpf, b))))
    assert atom.difference(a, b) == pytest.approx(expected, rel=1e-12, abs=0)


def jacobian(function, z):
    columns = [function(z + h) - function(z - h) for h in 1e-6 * np.eye(z.size).reshape(-1, *z.shape)]
    return np.reshape(columns, (z.size, -1)) / 2e-6


@each([(atom, shape) for atom, shape in FINITE if atom.smooth and shape])
def test_hessian_diagonal_bounds_the_hessian(atom, shape):
    for z in points(shape)[:6]:
        excess = np.diag(atom.hessian_diagonal(z).ravel()) - jacobian(atom.subgradient, z)
        assert np.linalg.eigvalsh(excess).min() == pytest.approx(0, abs=1e-7)
        assert not atom.separable or np.abs(excess).max() < 1e-7


@pytest.mark.parametrize("atom", PENALTIES, ids=lambda a: type(a).__name__)
def test_penalty_is_convex_plus_smooth_concave(atom):
    weight, convex = atom.convex_part()
    z = np.linspace(-5, 5, 101) + 1e-4
    slopes = jacobian(lambda z: atom.value(z) - weight * convex.value(z), z).ravel()
    np.testing.assert_allclose(atom.concave_gradient(z), slopes, atol=1e-6)
    bends = np.diag(jacobian(atom.concave_gradient, z))
    assert bends.max() <= 1e-8
    assert -bends.min() == pytest.approx(atom.weak_convexity, rel=1e-2)


@each(ALL)
def test_declared_traits_hold(atom, shape):
    for z, other in itertools.product(points(shape, 4), repeat=2):
        assert not atom.nonnegative or atom.value(z) >= 0
        if atom.monotonicity:
            sign = {"increasing": 1, "decreasing": -1, "magnitude": np.sign(z)}[atom.monotonicity]
            assert atom.value(z + sign * np.abs(other)) >= atom.value(z) - 1e-12
        if atom.monotonicity == "magnitude":
            assert atom.value(np.abs(z)) == pytest.approx(atom.value(z))
        if atom.separable and not atom.is_set:
            assert atom.value(z) == pytest.approx(sum(map(atom.value, z.flat)))


@each([(atom, shape) for atom, shape in CONVEX if atom.monotonicity])
def test_cvxpy_sees_the_monotonicity(atom, shape):
    inner = cp.abs(cp.Variable(shape))
    form = atom.cvxpy(-inner if atom.monotonicity == "decreasing" else inner)
    assert all(c.is_dcp() for c in form) if atom.is_set else form.is_convex()


@each(ALL)
def test_nan_is_never_a_finite_value(atom, shape):
    with np.errstate(all="ignore"):
        assert not np.isfinite(atom.value(np.full(shape, np.nan))) or (isinstance(atom, TV) and not shape)


def test_atoms_outside_the_guarantee_say_so():
    assert all(atom.weak_convexity == math.inf for atom in (Norm0(), Sparse(1), Rank(1), Sphere(1)))
