"""The closed-form, first-order and working-set subsolvers, against CVXPY and brute force."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from apsmodel import atoms, linear
from apsmodel.linear import Operator, RowScaled, Selection
from apsmodel.subsolvers.closed_form import ClosedForm
from apsmodel.subsolvers.subproblem import Accuracy, InfeasibleError, Subproblem, SubsolverError, Term

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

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
