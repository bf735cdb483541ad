"""Random problems: convex ones against CVXPY, and nonconvex ones against the Moreau gradient.

APSMODEL_CASES sets how many of each are drawn.
"""

import os
import warnings

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import apsmodel as aps

seeded = settings(
    max_examples=int(os.environ.get("APSMODEL_CASES", 60)), derandomize=True, deadline=None, database=None
)

# Each entry is our spelling and CVXPY's.
LOSSES = [
    (aps.Norm1, cp.norm1),
    (aps.Norm2, cp.norm2),
    (aps.NormInf, cp.norm_inf),
    (aps.SumSquares, cp.sum_squares),
    (lambda z: aps.Huber(z, delta=0.5), lambda z: cp.sum(cp.huber(z, 0.5)) / 2),
    (lambda z: aps.Quantile(z, tau=0.8), lambda z: cp.sum(cp.maximum(0.8 * z, -0.2 * z))),
    (lambda z: np.abs(z).max() + (z**2).mean(), lambda z: cp.norm_inf(z) + cp.sum_squares(z) / z.size),
    (lambda z: aps.Norm1(z) ** 2, lambda z: cp.norm1(z) ** 2),
]
OTHERS = [
    *LOSSES,
    (aps.Max, cp.max),
    (aps.LogSumExp, cp.log_sum_exp),
    (aps.Hinge, lambda z: cp.sum(cp.pos(1 - z))),
    (aps.Logistic, lambda z: cp.sum(cp.logistic(-z))),
    (lambda z: aps.CVaR(z, alpha=0.6), lambda z: cp.cvar(z, 0.6)),
    (aps.TV, cp.tv),
    (
        lambda z: aps.GroupNorm(z, groups=[[0], list(range(1, z.size))]),
        lambda z: cp.abs(z[0]) + cp.norm2(z[1:]),
    ),
    (lambda z: np.exp(z / 2).sum(), lambda z: cp.sum(cp.exp(z / 2))),
    (lambda z: (np.maximum(z, 0) ** 2).sum(), lambda z: cp.sum_squares(cp.pos(z))),
    (lambda z: np.maximum(z, 2 * z[::-1]).sum(), lambda z: cp.sum(cp.maximum(z, 2 * z[::-1]))),
]
# All of them hold at the centre of the simplex.
CONSTRAINTS = [
    (lambda x, G: aps.Box(-0.3, 0.6), lambda x, G: [x >= -0.3, x <= 0.6]),
    (lambda x, G: x >= 0, lambda x, G: [x >= 0]),
    (lambda x, G: aps.Simplex(), lambda x, G: [x >= 0, cp.sum(x) == 1]),
    (lambda x, G: aps.Ball(0.9), lambda x, G: [cp.norm2(x) <= 0.9]),
    (lambda x, G: aps.Norm1(x) <= 1.2, lambda x, G: [cp.norm1(x) <= 1.2]),
    (lambda x, G: G @ x <= G.mean(1) + 0.1, lambda x, G: [G @ x <= G.mean(1) + 0.1]),
    (lambda x, G: aps.Affine(G[:1], G[:1].mean(1)), lambda x, G: [G[:1] @ x == G[:1].mean(1)]),
    (lambda x, G: aps.Norm2(x[1:]) <= x[0] + 0.5, lambda x, G: [cp.norm2(x[1:]) <= x[0] + 0.5]),
    (lambda x, G: (x**4).sum() <= 0.3, lambda x, G: [cp.sum(x**4) <= 0.3]),
]


def pick(rng, items, count):
    return [items[i] for i in rng.choice(len(items), count, replace=False)]


def convex_case(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 7))
    x, z = aps.Variable(n), cp.Variable(n)
    ours = theirs = 0
    for k, (mine, reference) in enumerate(pick(rng, LOSSES, 1) + pick(rng, OTHERS, rng.integers(3))):
        m = int(rng.integers(n + 2, 15))
        A, b, weight = (
            rng.standard_normal((m, n)),
            rng.standard_normal(m),
            10 ** rng.uniform(-2, 0) if k else 1,
        )
        direct = k and rng.random() < 0.5
        ours = ours + weight * mine(x if direct else A @ x - b)
        theirs = theirs + weight * reference(z if direct else A @ z - b)
    G, chosen = rng.standard_normal((3, n)), pick(rng, CONSTRAINTS, rng.integers(3))
    reference = cp.Problem(cp.Minimize(theirs), [c for _, make in chosen for c in make(z, G)])
    unit = 10.0 ** rng.integers(-6, 7)
    return (
        aps.Problem(unit * ours, [make(x, G) for make, _ in chosen], rng.standard_normal(n)),
        unit,
        reference,
    )


def check_convex(seed):
    problem, unit, reference = convex_case(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            best = reference.solve("CLARABEL")
        except cp.SolverError:
            best = reference.solve("SCS", eps=1e-10)
        results = [problem.solve(method=form) for form in problem.forms]
    for result in results:
        if reference.status == "unbounded":
            assert result.status == "unbounded", result
        else:
            assert result.success and result.violation <= 1e-7, result
            assert result.fun / unit == pytest.approx(best, rel=1e-6, abs=1e-6), result


def nonconvex_case(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 6))
    x = aps.Variable(n)
    m = int(rng.integers(n + 2, 14))
    A, b = rng.standard_normal((m, n)), rng.standard_normal(m)
    maps = [
        (A @ x) ** 2 - b**2,
        np.sin(A @ x) - b,
        np.tanh(A @ x) * x[0] - b,
        np.exp(A @ x / 3) - b,
        A @ x - b,
    ]
    extras = [
        aps.MCP(x, lam=0.5),
        aps.SCAD(x, lam=0.3),
        aps.LogSum(x, eps=1),
        aps.Norm1(x),
        np.cos(3 * x).sum(),
        aps.Norm2(x),
    ]
    limits = [aps.Box(-1, 1), aps.Ball(1.5), x.sum() == 1, x @ x == 1, x[0] * x[1] >= 0.1]
    objective = pick(rng, LOSSES, 1)[0][0](pick(rng, maps, 1)[0]) + 0.01 * aps.SumSquares(x)
    objective = objective + 0.3 * sum(pick(rng, extras, rng.integers(3)))
    unit = 10.0 ** rng.integers(-6, 7)
    return aps.Problem(unit * objective, pick(rng, limits, rng.integers(2)), rng.standard_normal(n)), unit


def check_nonconvex(seed):
    problem, unit = nonconvex_case(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = problem.solve()
    assert result.success or (result.status == "infeasible" and result.violation > 1e-3), result
    if result.success:
        size = max(result.fun / unit, 1)
        gradient = problem.moreau_gradient(result.x, 1e-4 / size / unit)
        assert result.violation <= 1e-7 and np.linalg.norm(gradient) / unit <= 1e-2 * size, result


def case_in_units(seed, wild):
    """A convex problem with nonlinear constraints. `wild` changes every unit, and the start."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 7))
    A, b, G = rng.standard_normal((n + 5, n)), rng.standard_normal(n + 5), rng.standard_normal((3, n))
    kind, chosen = rng.integers(5), rng.random(4) < 0.35
    units = 10 ** (wild * rng.uniform(-1, 1, n) * rng.choice([0, 2, 4]))
    unit, size = 10 ** (wild * rng.uniform(-8, 8, 2))
    start = wild * rng.standard_normal(n) * rng.choice([0, 1e-9, 1, 10])
    x = units * aps.Variable(n)
    r = A @ x - b
    objective = [
        np.cosh(r / 3).sum(),
        aps.Max(r**2),
        aps.Norm1(r),
        aps.Norm1(np.sqrt(1 + r**2)) + aps.Norm1(x) / 10,
        aps.Logistic(r) + aps.SumSquares(x) / 10,
    ][kind]
    limits = [
        size * aps.Residual(x @ x - 0.3) <= 0,
        size * np.exp(G @ x) <= 2 * size,
        x >= -0.1,
        x.sum() == 0.2,
    ]
    return aps.Problem(
        unit * objective, [c for c, on in zip(limits, chosen, strict=True) if on], start / units
    ), unit


@seeded
@given(st.integers(0, 2**31))
def test_units_and_starts_do_not_change_a_convex_answer(seed):
    (plain, _), (changed, unit) = case_in_units(seed, 0), case_in_units(seed, 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected, result = plain.solve(), changed.solve()
    assert result.status == expected.status
    assert not result.success or result.fun / unit == pytest.approx(expected.fun, rel=1e-6)


@seeded
@given(st.integers(0, 2**31))
def test_convex_problems_agree_with_cvxpy_in_every_form(seed):
    check_convex(seed)


@seeded
@given(st.integers(0, 2**31))
def test_each_nonconvex_success_has_a_small_moreau_gradient(seed):
    check_nonconvex(seed)
