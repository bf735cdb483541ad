"""The closed-form, first-order and working-set subsolvers, against CVXPY and brute force."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls

from apsmodel import atoms
from apsmodel.errors import InfeasibleError, SubsolverError
from apsmodel.language.expression import Variable
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Operator, RowScaled, Selection
from apsmodel.subsolvers.closed_form import ClosedForm
from apsmodel.subsolvers.first_order import FirstOrder
from apsmodel.subsolvers.subproblem import Accuracy, Subproblem, Term
from apsmodel.subsolvers.working_set import WorkingSet

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:Solution may be inaccurate")

N = 12
EXACT = Accuracy(relative=1e-11)
KINDS = {
    "dense": lambda A: A,
    "row-scaled": lambda A: RowScaled(np.arange(1.0, len(A) + 1), A / np.arange(1.0, len(A) + 1)[:, None]),
    "sparse": sp.csr_array,
    "operator": lambda A: Operator(A.shape, lambda v: A @ v, lambda u: u @ A),
}


def direct(atom, x, weight=1.0, index=None, scale=None, shift=0.0, shape=None):
    """The term weight * atom(scale * x[index] - shift)."""
    index = np.arange(len(x)) if index is None else np.asarray(index)
    J = Selection(index, len(x), None if scale is None else scale * np.ones(len(index)))
    return Term(atom, weight, J @ x - shift, J, shape or (len(index),))


def mixed(atom, offset, J, weight=1.0, shape=None):
    return Term(atom, weight, offset, J, shape or offset.shape)


def objective(p, step):
    return p.proximal(step) - p.decrease(step)


def least(p):
    """The least value of `objective`, by Clarabel."""
    s = cp.Variable(len(p.center))
    metric = np.ones(s.size) if p.metric is None else p.metric
    total, constraints = p.gradient @ s + cp.sum_squares(cp.multiply(np.sqrt(metric / 2 / p.gamma), s)), []
    if p.curvature is not None:
        total += cp.quad_form(s, cp.psd_wrap(p.curvature)) / 2
    for term in p.terms:
        form = term.atom.cvxpy((term.offset + linear.sparse(term.matrix) @ s).reshape(term.shape, order="C"))
        if term.atom.is_set:
            constraints += form
        else:
            total += term.weight * form
    cp.Problem(cp.Minimize(total), constraints).solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return objective(p, s.value)


def imbalance(p, solution):
    """The stationarity residual, relative to its largest part."""
    s = solution.step
    parts = [p.gradient, (1 if p.metric is None else p.metric) * s / p.gamma]
    parts += [] if p.curvature is None else [p.curvature @ s]
    parts += [linear.rmatvec(t.matrix, y) for t, y in zip(p.terms, solution.multipliers, strict=True)]
    return np.abs(sum(parts)).max() / max(1.0, np.abs(parts).max())


def check(p, solution, tol=1e-7):
    best = least(p)
    assert objective(p, solution.step) <= best + tol * (1 + abs(best))
    assert objective(p, solution.step) - best <= solution.gap + 1e-7 * (1 + abs(best))
    assert imbalance(p, solution) <= 100 * tol
    for term, y in zip(p.terms, solution.multipliers, strict=True):
        z = term.argument(solution.step)
        if term.atom.is_set:
            assert term.atom.violation(z) <= 1e-8
        if term.atom.offers("prox") and term.weight and (z.ndim == 1 or not isinstance(term.atom, atoms.TV)):
            # y is a subgradient at z exactly when the prox takes z + y back to z.
            assert term.atom.prox(z + y.reshape(z.shape), term.weight) == pytest.approx(z, abs=1000 * tol)


def rescaled(p, value, length):
    """The same subproblem with its objective times `value` and its unknown times `length`."""
    terms = [
        replace(
            t,
            weight=t.weight if t.atom.is_set else t.weight * value,
            matrix=linear.scale_rows(1 / length, t.matrix),
        )
        for t in p.terms
    ]
    return Subproblem(
        p.center * length, p.gamma * length**2 / value, p.gradient * value / length, terms, p.metric
    )


# Exact proxes

W = np.linspace(0.5, 2, N) * np.resize([1, -1], N)
GROUPS = np.repeat([0, 1, 2], 4)
SEPARABLE = {
    "nothing": lambda x: [],
    "weighted l1": lambda x: [direct(atoms.Norm1(), x, 0.7, scale=W)],
    "no weight": lambda x: [direct(atoms.Norm1(), x, 0.0)],
    "shifted huber": lambda x: [direct(atoms.Huber(), x, 2.0, scale=W, shift=1.0)],
    "slices": lambda x: [direct(atoms.Hinge(), x, 1.0, [5, 1, 3]), direct(atoms.Logistic(), x, 2.0, [0, 2])],
    "l1 and box": lambda x: [direct(atoms.Norm1(), x), direct(atoms.Box(lower=0.2, upper=1), x, scale=W)],
    "l1 and sign": lambda x: [direct(atoms.NonNegative(), x), direct(atoms.Norm1(), x, 0.5)],
    "quantile and boxes": lambda x: [
        direct(atoms.Box(upper=0.5), x),
        direct(atoms.Quantile(tau=0.3), x, shift=0.1),
        direct(atoms.Box(lower=-0.5, upper=0.3), x, index=[1, 2, 7]),
    ],
    "elastic net": lambda x: [
        direct(atoms.Norm1(), x),
        direct(atoms.SumSquares(), x, 0.3, [0, 0, 4], shift=1),
    ],
    "two l1": lambda x: [direct(atoms.Norm1(), x, 0.3), direct(atoms.Norm1(), x, 0.4, [1, 2], scale=3.0)],
}
COUPLED = {
    "norm of a slice": lambda x: [direct(atoms.Norm2(), x, 1.0, [1, 3, 4], scale=-2.0, shift=1.0)],
    "nuclear and ridge": lambda x: [
        direct(atoms.NuclearNorm(), x, shape=(3, 4)),
        direct(atoms.SumSquares(), x),
    ],
    "sparse group": lambda x: [
        direct(atoms.GroupNorm(groups=GROUPS), x),
        direct(atoms.Norm1(), x, 0.4, scale=W),
    ],
    "positive sparse group": lambda x: [
        direct(atoms.GroupNorm(groups=GROUPS), x, 2.0),
        direct(atoms.Norm1(), x, 0.2),
        direct(atoms.NonNegative(), x),
    ],
    "l1 in a ball": lambda x: [direct(atoms.Norm1(), x, 0.3), direct(atoms.Ball(radius=1.0), x)],
    "l1 on a simplex": lambda x: [
        direct(atoms.Box(lower=0, upper=1), x),
        direct(atoms.Norm1(), x, scale=np.abs(W)),
        direct(atoms.Simplex(), x),
    ],
}


@pytest.mark.parametrize("gamma", [0.3, 20.0])
@pytest.mark.parametrize("name", [*SEPARABLE, *COUPLED])
def test_exact_prox_matches_cvxpy(name, gamma):
    rng = np.random.default_rng(1)
    x, gradient, metric = rng.normal(size=N), rng.normal(size=N), rng.uniform(0.2, 5, N)
    p = Subproblem(x, gamma, gradient, (SEPARABLE | COUPLED)[name](x), metric if name in SEPARABLE else None)
    assert ClosedForm().refusal(p) is None
    solution = ClosedForm().solve(p, EXACT)
    check(p, solution)
    for value, length in [(1e-8, 1e8), (1e8, 1e-8)]:
        assert ClosedForm().solve(rescaled(p, value, length), EXACT).step / length == pytest.approx(
            solution.step
        )


@pytest.mark.parametrize("gamma", [0.1, 2.5, 10.0, 1000.0])
@pytest.mark.parametrize(
    "atom", [atoms.MCP(lam=1.0), atoms.SCAD(lam=1.0), atoms.LogSum(eps=0.3), atoms.Norm0()], ids=type
)
def test_nonconvex_penalty_in_a_box_matches_brute_force(atom, gamma):
    rng = np.random.default_rng(2)
    n = 40
    lower = rng.uniform(-3, 1, n) * (rng.random(n) < 0.7)
    upper, v = lower + rng.uniform(0.1, 4, n), rng.normal(size=n) * (2 + gamma**0.5)
    p = Subproblem(v, gamma, np.zeros(n), [direct(atom, v), direct(atoms.Box(lower=lower, upper=upper), v)])
    solution = ClosedForm().solve(p, EXACT)
    for z, a, b, target in zip(v + solution.step, lower, upper, v, strict=True):
        cost = [
            atom.value(np.array([t])) + (t - target) ** 2 / 2 / gamma
            for t in [z, np.clip(0, a, b), *np.linspace(a, b, 60)]
        ]
        assert a - 1e-12 <= z <= b + 1e-12
        assert cost[0] <= min(cost) + 1e-10
    assert imbalance(p, solution) < 1e-9


def test_zeros_and_tiny_steps_are_exact():
    rng = np.random.default_rng(3)
    x, gradient = rng.normal(size=N), rng.normal(size=N)
    step = (
        ClosedForm()
        .solve(Subproblem(x, 1e3, gradient, [direct(atoms.Norm1(), x, 50.0, scale=W / 3)]), EXACT)
        .step
    )
    assert not (x + step).any()
    assert (ClosedForm().solve(Subproblem(x, 1e-30, gradient, []), EXACT).step == -1e-30 * gradient).all()
    tiny = ClosedForm().solve(Subproblem(x, 1e-18, gradient, [direct(atoms.Norm1(), x, 2.0)]), EXACT)
    assert tiny.multipliers[0] == pytest.approx(2 * np.sign(x))


def test_closed_form_says_what_it_cannot_do():
    x, zero, A = np.ones(N), np.zeros(N), np.ones((3, N))
    l1 = direct(atoms.Norm1(), x)
    refused = {
        "mixes": Subproblem(x, 1.0, zero, [mixed(atoms.Norm1(), A @ x, A)]),
        "scaled alike": Subproblem(x, 1.0, zero, [direct(atoms.Norm2(), x)], np.abs(W)),
        "shares entries": Subproblem(x, 1.0, zero, [l1, direct(atoms.Norm1(), x, shift=2.0)]),
        "curvature": Subproblem(x, 1.0, zero, [l1], None, np.eye(N)),
    }
    for words, p in refused.items():
        assert words in ClosedForm().refusal(p)
        with pytest.raises(SubsolverError, match=words):
            ClosedForm().solve(p, EXACT)
    apart = [direct(atoms.Box(lower=1), x), direct(atoms.Box(upper=0), x)]
    with pytest.raises(InfeasibleError):
        ClosedForm().solve(Subproblem(x, 1.0, zero, apart), EXACT)
    with pytest.raises(SubsolverError, match="not finite"):
        ClosedForm().solve(Subproblem(x, 1e300, x * 1e300, [l1]), EXACT)


# Damped least squares


def stacked_solution(p):
    """The step by `lstsq` on the stacked rows."""
    root = np.sqrt((np.ones(len(p.center)) if p.metric is None else p.metric) / p.gamma)
    rows = [np.diag(root), *(np.sqrt(2 * t.weight) * linear.dense(t.matrix) for t in p.terms)]
    target = np.concatenate([p.gradient / root, *(np.sqrt(2 * t.weight) * t.offset for t in p.terms)])
    if p.curvature is not None:
        values, vectors = np.linalg.eigh(p.curvature)
        rows.append((vectors * np.sqrt(np.maximum(values, 0))).T)
    A = np.vstack(rows)
    size = np.linalg.norm(A, axis=0)
    return -np.linalg.lstsq(A / size, np.pad(target, (0, len(A) - len(target))))[0] / size


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(30, 5), (4, 9), (300, 120), (50, 200)])
def test_least_squares_matches_lstsq(kind, shape):
    rng = np.random.default_rng(4)
    m, n = shape
    x, B = rng.normal(size=n), rng.normal(size=(3, n))
    J = KINDS[kind](rng.normal(size=shape) * (rng.random(shape) < 0.5))
    fit, ridge = (
        mixed(atoms.SumSquares(), rng.normal(size=m), J, 0.7),
        direct(atoms.SumSquares(), x, 0.1, [0, 2]),
    )
    solver = ClosedForm()
    for p in [
        Subproblem(x, 1.0, rng.normal(size=n), [fit]),
        Subproblem(x, 1e-14, np.zeros(n), [fit]),
        Subproblem(x, 1e9, np.zeros(n), [fit]),
        Subproblem(x, 1e20 if m > n else 1.0, np.zeros(n), [replace(fit, offset=rng.normal(size=m))]),
        Subproblem(x, 5.0, rng.normal(size=n), [fit, ridge, mixed(atoms.SumSquares(), B @ x, B)], x**2),
        Subproblem(x, 5.0, rng.normal(size=n), [fit], x**2, B.T @ B),
        Subproblem(x, 5.0, rng.normal(size=n), [], None, B.T @ B),
    ]:
        assert solver.refusal(p) is None
        solution, expected = solver.solve(p, EXACT), stacked_solution(p)
        assert np.abs(solution.step - expected).max() <= 1e-7 * np.abs(expected).max()
        assert imbalance(p, solution) < 1e-8


@pytest.mark.parametrize("pattern", ["banded", "scattered", "dense row"])
def test_sparse_least_squares_is_stationary(pattern):
    n, rng = 3000, np.random.default_rng(5)
    J = sp.diags_array([-1.0, 3.0, -2.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    if pattern == "scattered":
        J = J[:, rng.permutation(n)]
    elif pattern == "dense row":
        J = sp.vstack([J, sp.csr_array(np.ones((1, n)))]).tocsr()
    for gamma in [1e-6, 1.0, 1e20]:
        p = Subproblem(
            np.zeros(n), gamma, np.zeros(n), [mixed(atoms.SumSquares(), rng.normal(size=J.shape[0]), J)]
        )
        assert imbalance(p, ClosedForm().solve(p, EXACT)) < 1e-7


def longley():
    data = pytest.importorskip("statsmodels.datasets").longley.load_pandas()
    return np.column_stack([np.ones(16), data.exog]), data.endog.to_numpy()


def test_longley_has_its_certified_coefficients():
    A, b = longley()
    p = Subproblem(np.zeros(7), 1e30, np.zeros(7), [mixed(atoms.SumSquares(), -b, A)])
    assert ClosedForm().solve(p, EXACT).step[:2] == pytest.approx(
        [-3482258.63459582, 15.0618722713733], rel=1e-9
    )


# The first-order method


class SoftAbs(atoms.Atom):
    """A smooth atom with no prox."""

    smooth = True

    def value(self, z):
        return float(np.hypot(1, z).sum())

    def subgradient(self, z):
        return z / np.hypot(1, z)

    def cvxpy(self, z):
        return cp.sum(cp.norm(cp.vstack([z, np.ones(z.size)]), axis=0))


class OnlyPieces(atoms.CVaR):
    """An atom known only by a piece with a total."""

    def offers(self, method):
        return method != "prox" and super().offers(method)


LOSSES = [
    atoms.Norm1(),
    atoms.SumSquares(),
    atoms.Huber(delta=0.5),
    atoms.Quantile(tau=0.2),
    atoms.Hinge(),
    atoms.Logistic(),
    atoms.Norm2(),
    atoms.NormInf(),
    atoms.Max(),
    atoms.LogSumExp(),
    atoms.CVaR(alpha=0.7),
    SoftAbs(),
    OnlyPieces(alpha=0.7),
]
EXTRAS = {
    "nothing": lambda x, B: [],
    "l1 and box": lambda x, B: [direct(atoms.Norm1(), x), direct(atoms.Box(lower=-0.3, upper=0.5), x)],
    "image": lambda x, B: [
        direct(atoms.TV(Variable((3, 4))), x, shape=(3, 4)),
        direct(atoms.NonNegative(), x),
    ],
    "nuclear and l1": lambda x, B: [
        direct(atoms.NuclearNorm(), x, 2.0, shape=(3, 4)),
        direct(atoms.Norm1(), x),
    ],
    "overlapping groups": lambda x, B: [
        direct(atoms.GroupNorm(groups=GROUPS[:8]), x, 2.0, [0, 1, 2, 3, 2, 3, 4, 5])
    ],
    "psd": lambda x, B: [direct(atoms.PSD(), x, index=range(9), shape=(3, 3))],
    "cone": lambda x, B: [mixed(atoms.SecondOrderCone(), B @ x, B)],
    "affine and ball": lambda x, B: [direct(atoms.Affine(A=B, b=0.1), x), direct(atoms.Ball(radius=1.0), x)],
    "inequalities": lambda x, B: [mixed(atoms.NonNegative(), B @ x, B), direct(atoms.SumSquares(), x, 0.1)],
    "simplex": lambda x, B: [direct(atoms.Simplex(), x)],
}


def regression(seed, loss, extra="nothing", kind="dense", gamma=1.0, metric=False, curvature=False):
    rng = np.random.default_rng(seed)
    x, A, B = rng.normal(size=N), rng.normal(size=(40, N)), rng.normal(size=(3, N))
    terms = [mixed(loss, rng.normal(size=40), KINDS[kind](A), 0.8), *EXTRAS[extra](x, B)]
    gradient = rng.normal(size=N) / 20
    return Subproblem(
        x, gamma, gradient, terms, rng.uniform(0.2, 5, N) if metric else None, B.T @ B if curvature else None
    )


@pytest.mark.parametrize("loss", LOSSES, ids=type)
def test_first_order_takes_every_loss(loss):
    p = regression(6, loss)
    check(p, FirstOrder().solve(p, Accuracy(1e-9)), 1e-6)


@pytest.mark.parametrize("metric", [False, True])
@pytest.mark.parametrize("extra", EXTRAS)
def test_first_order_takes_penalties_and_sets(extra, metric):
    p = regression(7, atoms.Norm1(), extra, gamma=3.0, metric=metric, curvature=metric)
    check(p, FirstOrder().solve(p, Accuracy(1e-9)), 1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("loss", LOSSES[:2], ids=type)
def test_first_order_ignores_units_and_the_kind_of_matrix(loss, kind):
    solver = FirstOrder()
    for gamma in [1.0, 1e-14, 1e20]:
        p = regression(8, loss, kind=kind, gamma=gamma)
        best = (
            least(p)
            if gamma >= 1
            else objective(
                p,
                -gamma
                * (p.gradient + 0.8 * linear.rmatvec(p.terms[0].matrix, loss.subgradient(p.terms[0].offset))),
            )
        )
        for value, length in [(1, 1), (1e-8, 1e8), (1e8, 1e-8)]:
            step = solver.solve(rescaled(p, value, length), Accuracy(1e-7)).step / length
            assert objective(p, step) == pytest.approx(best, rel=1e-6 if gamma >= 1 else 1e-2, abs=0)
            assert solver.iterations < solver.budget


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.integers(0, 1000),
    st.sampled_from(LOSSES[:11]),
    st.sampled_from(["nothing", "l1 and box", "image", "overlapping groups", "simplex"]),
    st.sampled_from(list(KINDS)),
    st.sampled_from([0.01, 1.0, 100.0]),
    st.booleans(),
    st.sampled_from([1, 5, 30, 1000]),
)
def test_first_order_gap_holds_at_any_budget(seed, loss, extra, kind, gamma, metric, budget):
    p, solver = regression(seed, loss, extra, kind, gamma, metric), FirstOrder()
    solver.budget = budget
    best = least(p)
    for _ in range(2):
        solution = solver.solve(p, Accuracy(0.01))
        assert solver.iterations <= budget
        assert objective(p, solution.step) - best <= solution.gap + 1e-7 * (1 + abs(best))
        assert all(np.isfinite(t.atom.value(t.argument(solution.step))) for t in p.terms)


def test_first_order_on_a_matrix_large_enough_for_single_precision():
    rng = np.random.default_rng(9)
    A, truth = rng.normal(size=(2000, 120)) * np.logspace(0, 2, 120), rng.normal(size=120)
    J = RowScaled(rng.normal(size=2000), A)
    b = J @ truth + 1e3 * rng.normal(size=2000) * (rng.random(2000) < 0.05)
    x, solver = np.zeros(120), FirstOrder()
    for _ in range(6):
        p = Subproblem(x, 1e6, np.zeros(120), [mixed(atoms.Norm1(), J @ x - b, J)])
        solution = solver.solve(p, Accuracy(0.01))
        assert objective(p, solution.step) - objective(p, truth - x) <= solution.gap + 1e-8
        assert solver.iterations < 500
        x = x + solution.step
    assert x == pytest.approx(truth, abs=1e-8)


@pytest.mark.parametrize("atom", [atoms.Sparse(k=2), atoms.Norm0()], ids=type)
def test_first_order_finds_a_planted_sparse_point(atom):
    A, x, truth = np.random.default_rng(10).normal(size=(60, N)), np.zeros(N), np.eye(N)[2] - 2 * np.eye(N)[7]
    p = Subproblem(x, 100.0, x, [mixed(atoms.Norm1(), -A @ truth, A), direct(atom, x)])
    solution = FirstOrder().solve(p, Accuracy(1e-6))
    assert solution.gap == np.inf
    assert solution.step == pytest.approx(truth, abs=1e-4)
    assert np.count_nonzero(solution.step) == 2


def test_first_order_says_what_it_cannot_do():
    x, A = np.zeros(N), np.ones((1, N))
    assert "MCP is not convex" in FirstOrder().refusal(Subproblem(x, 1.0, x, [direct(atoms.MCP(lam=1), x)]))
    assert "Norm0" in FirstOrder().refusal(Subproblem(x, 1.0, x, [mixed(atoms.Norm0(), A @ x, A)]))
    solver, apart = FirstOrder(), [mixed(atoms.Box(upper=-1), A @ x, A), direct(atoms.NonNegative(), x)]
    solver.budget = 300
    with pytest.raises(SubsolverError):
        solver.solve(Subproblem(x, 1.0, x, apart), EXACT)


# Working sets

SPARSE = {
    name: SEPARABLE[name]
    for name in ["nothing", "weighted l1", "l1 and box", "l1 and sign", "elastic net", "two l1"]
}


@pytest.mark.parametrize("kind", ["dense", "row-scaled", "sparse"])
@pytest.mark.parametrize("name", SPARSE)
def test_working_set_matches_cvxpy(name, kind):
    rng = np.random.default_rng(11)
    x, J, solver = rng.normal(size=N), KINDS[kind](rng.normal(size=(9, N))), WorkingSet()
    for gamma in [0.1, 1e3]:
        terms = [mixed(atoms.SumSquares(), rng.normal(size=9), J, 0.3), *SPARSE[name](x)]
        p = Subproblem(x, gamma, rng.normal(size=N) / 5, terms, rng.uniform(0.2, 5, N))
        solution = solver.solve(p, EXACT)
        check(p, solution)
        for value, length in [(1e-8, 1e8), (1e8, 1e-8)]:
            assert WorkingSet().solve(rescaled(p, value, length), EXACT).step / length == pytest.approx(
                solution.step
            )


def sparse_fit(m, n, density, share, penalty=None, start=0.0):
    """A sparse regression with a free intercept, and λ the given share of the least that gives zero."""
    rng = np.random.default_rng(12)
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < density)
    A[:, 1:] += 0.7 * A[:, :-1]
    A[:, 0] = 1
    b, x = A[:, : n // 10] @ rng.normal(size=n // 10) + rng.normal(size=m), start * rng.normal(size=n)
    lam = share * np.abs((b - b.mean()) @ A).max() / m
    atom, weight = (atoms.Norm1(), lam) if penalty is None else (penalty(lam), 1.0)
    fit = mixed(atoms.SumSquares(), A @ x - b, A if density == 1 else sp.csr_array(A), 0.5 / m)
    return Subproblem(x, 1e20, np.zeros(n), [fit, direct(atom, x, weight, range(1, n))])


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("case", [(60, 400, 1, 0.05), (30, 300, 1, 1e-4), (700, 1500, 0.01, 0.01)])
def test_working_set_meets_the_lasso_conditions(case, start):
    p = sparse_fit(*case, start=start)
    solution = WorkingSet().solve(p, Accuracy())
    x, (fit, penalty) = p.center + solution.step, p.terms
    slope = 2 * fit.weight * linear.rmatvec(fit.matrix, fit.argument(solution.step)) / penalty.weight
    assert abs(slope[0]) < 1e-6
    assert np.abs(slope).max() <= 1 + 1e-6
    assert slope[1:][x[1:] != 0] == pytest.approx(-np.sign(x[1:][x[1:] != 0]))
    for gamma in [1.0, 1e20]:
        q = replace(p, gamma=gamma)
        early, best = WorkingSet().solve(q, Accuracy(0.3)), objective(q, WorkingSet().solve(q, EXACT).step)
        assert objective(q, early.step) - best <= min(early.gap + 1e-12, -0.3 * best)


@pytest.mark.parametrize("case", [(60, 400, 1, 0.05), (700, 1500, 0.01, 0.02)])
@pytest.mark.parametrize(
    "penalty", [lambda t: atoms.MCP(lam=t), lambda t: atoms.SCAD(lam=t), lambda t: atoms.LogSum(eps=1 / t)]
)
def test_working_set_reaches_a_stationary_point_of_a_concave_penalty(penalty, case):
    p = sparse_fit(*case, penalty)
    solution = WorkingSet().solve(p, EXACT)
    (fit, term), x = p.terms, solution.step[1:]
    slope = 2 * fit.weight * linear.rmatvec(fit.matrix, fit.argument(solution.step))[1:]
    assert objective(p, solution.step) < 0
    assert slope[x != 0] == pytest.approx(-term.atom.subgradient(x)[x != 0], abs=1e-8)
    assert np.abs(slope).max() <= term.atom.convex_part()[0] + 1e-8
    assert imbalance(p, solution) < 1e-8


def test_working_set_on_ill_conditioned_data():
    from sklearn.datasets import load_diabetes
    from sklearn.linear_model import LassoLars

    for A, b in [longley(), load_diabetes(return_X_y=True, scaled=False)]:
        x = np.zeros(A.shape[1])
        fit = mixed(atoms.SumSquares(), -b, A, 0.5 / len(b))
        step = WorkingSet().solve(Subproblem(x, 1e30, x, [fit, direct(atoms.NonNegative(), x)]), EXACT).step
        assert step == pytest.approx(nnls(A, b)[0], rel=1e-7)
        for lam in [1e-3, 1.0, 100.0]:
            p = Subproblem(x, 1e30, x, [fit, direct(atoms.Norm1(), x, lam)])
            step, other = (
                WorkingSet().solve(p, Accuracy()).step,
                LassoLars(lam, fit_intercept=False).fit(A, b).coef_,
            )
            assert objective(p, step) <= objective(p, other) * (1 - 1e-13)
            slope = (A @ step - b) @ A / len(b)
            assert (
                np.abs(slope + lam * np.sign(step)) <= lam * (step == 0) + 1e-7 * np.abs(A).max(axis=0)
            ).all()


def test_working_set_says_what_it_cannot_do():
    assert "Norm1" in WorkingSet().refusal(regression(0, atoms.Norm1()))
    assert "operator" in WorkingSet().refusal(regression(0, atoms.SumSquares(), kind="operator"))
    assert "Simplex" in WorkingSet().refusal(regression(0, atoms.SumSquares(), "simplex"))
