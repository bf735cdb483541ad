"""Random problems with walls, sealed kinks, offsets and wild units. Each success is put to a search.

A problem is drawn in plain units u, and the solver sees it in x = origin + units * u. The search works in u,
with SciPy and random directions. APSMODEL_CASES sets how many problems are drawn.
"""

import os
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import sealed
from scipy.optimize import minimize

import apsmodel as aps

CASES = int(os.environ.get("APSMODEL_CASES", 40))
LOSSES = {
    "squares": (lambda r: (r**2).sum(), aps.SumSquares),
    "l1": (lambda r: np.abs(r).sum(), aps.Norm1),
    "largest": (lambda r: np.abs(r).max(), aps.NormInf),
    "soft": (lambda r: np.sqrt(1 + r**2).sum(), None),
    "cauchy": (lambda r: np.log(1 + r**2).sum(), None),
    "poisson": (lambda r: (np.exp(r / 2) - r / 2).sum(), None),
    "hinge": (lambda r: np.maximum(r, 0).sum() + 0.1 * (r**2).sum(), None),
}
MAPS = [lambda z: z, lambda z: z + 0.3 * np.sin(z), lambda z: np.exp(z / 3) * 3, lambda z: z + 0.1 * z**3]
# Each is a term in the depth d inside a half-space, and is not finite outside it.
WALLS = {
    "nan": lambda d: 1e-30 * np.sqrt(d),
    "inf": lambda d: 0.0 if d >= 0 else np.inf,
    "root": lambda d: np.sqrt(d),
    "steep": lambda d: -np.sqrt(d),
    "barrier": lambda d: -1e-3 * np.log(d),
}


@dataclass
class Case:
    """`f` and `slack`, which is at least zero where the constraints hold, are functions of u."""

    label: str
    f: object
    slack: object
    problem: object
    origin: np.ndarray
    units: np.ndarray


def draw(seed):
    rng = np.random.default_rng(seed)

    def choose(*options):
        return options[rng.integers(len(options))]

    n = int(rng.integers(1, 6))
    A, start = rng.normal(size=(4 * n + 3, n)), rng.normal(size=n)
    curve, name = choose(*MAPS), choose(*LOSSES)
    b = curve(A @ rng.normal(size=n)) + choose(0, 0.01, 1) * rng.normal(size=len(A))
    units = 10.0 ** (choose(0, 0, 6) * rng.uniform(-1, 1) + choose(0, 3) * rng.uniform(-1, 1, n))
    origin = choose(0, 0, 1e3, 1e6) * units * rng.uniform(-1, 1, n)
    weight, constant = 10.0 ** (choose(0, 8) * rng.uniform(-1, 1)), choose(0, 0, 1e3)
    wall, normal = choose(None, None, *WALLS), choose(np.eye(n)[0], rng.normal(size=n))
    level = normal @ start - rng.uniform(0.05, 1.5)
    loss, atom = LOSSES[name]

    def plain(x):
        return (x - origin) / units

    def residual(u):
        return curve(A @ u) - b

    def edge(u):
        return WALLS[wall](normal @ u - level) if wall else 0.0

    def f(u):
        return loss(residual(u)) + edge(u)

    def whole(x):
        return weight * (f(plain(x)) + constant)

    x = aps.Variable(n)
    spelling = choose("sealed", "sealed", "traced", "block" if atom else "traced")
    if spelling == "block":
        objective = weight * atom(aps.Residual(sealed(lambda x: residual(plain(x)) + 0 * edge(plain(x))))(x))
        f = lambda u: loss(residual(u)) + 0 * edge(u)  # noqa: E731
    else:
        objective = sealed(whole) if spelling == "sealed" or wall == "inf" else whole

    limit, radius, row = (
        choose(None, None, "box", "ball", "curve"),
        rng.uniform(0.3, 2),
        10.0 ** rng.uniform(-4, 4),
    )
    slack = {
        None: lambda u: np.ones(1),
        "box": lambda u: np.r_[radius - (u - start), radius + (u - start)],
        "ball": lambda u: np.atleast_1d(radius**2 - ((u - start) ** 2).sum()),
        "curve": lambda u: np.atleast_1d(radius + np.sin(u - start).sum()),
    }[limit]
    if limit == "box":
        constraints = [aps.Box(x, origin + units * (start - radius), origin + units * (start + radius))]
    else:
        constraints = [aps.Residual(sealed(lambda x: row * slack(plain(x))))(x) >= 0] if limit else []
    with np.errstate(all="ignore"):
        problem = aps.Problem(objective, constraints, origin + units * start)
    return Case(f"{name}, {spelling}, wall {wall}, {limit}", f, slack, problem, origin, units)


def lowest_nearby(case, u, radius=1e-2):
    """The least feasible value that a search finds within the radius."""
    best = [case.f(u), u]

    def value(v):
        f = case.f(v) if np.abs(v - u).max() <= radius and (case.slack(v) >= 0).all() else np.inf
        if f < best[0]:
            best[:] = f, v.copy()
        return f if f == f else np.inf

    rng = np.random.default_rng(0)
    for length in radius * 0.1 ** np.arange(5):
        for direction in (*np.eye(len(u)), *rng.normal(size=(10, len(u))) / 3):
            value(u + length * direction), value(u - length * direction)
        simplex = best[1] + length * np.vstack([np.zeros(len(u)), rng.normal(size=(len(u), len(u))) / 3])
        options = {"initial_simplex": simplex, "maxfev": 60 * len(u), "xatol": 1e-12, "fatol": 1e-14}
        minimize(value, best[1], method="Nelder-Mead", options=options)
    return best[0]


def refutation(case):
    """What is wrong with the success, if it is one and anything is, and the result."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        result = case.problem.solve(max_iter=300)
        if not result.success:
            return None, result
        u = (result.x - case.origin) / case.units
        if not case.slack(u).min() >= -1e-6:
            return f"a violation of {-case.slack(u).min():.1e}", result
        gain = case.f(u) - lowest_nearby(case, u)
    return (None if gain <= 1e-6 * (1 + abs(case.f(u))) else f"{gain:.1e} more to gain"), result


@settings(max_examples=CASES, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10**9))
def test_no_success_can_be_refuted(seed):
    case = draw(seed)
    fault, _ = refutation(case)
    assert fault is None, f"{case.label}: {fault}"


def test_smooth_problems_with_no_wall_all_succeed():
    cases = [case for case in map(draw, range(80)) if "wall None" in case.label]
    smooth = [
        case
        for case in cases
        if not case.label.startswith(("l1, sealed", "largest, sealed", "hinge, sealed"))
    ]
    assert len(smooth) > 8
    assert [case.label for case in smooth if not refutation(case)[1].success] == []


@pytest.mark.parametrize("seed", range(3))
def test_the_search_refutes_a_point_short_of_the_minimum(seed):
    case = draw(seed)
    u = (
        case.problem.solve(max_iter=1, tol=0, accelerate=False, rule=aps.Fixed(1e-30)).x - case.origin
    ) / case.units
    with np.errstate(all="ignore"):
        assert lowest_nearby(case, u) < case.f(u) - 1e-4
