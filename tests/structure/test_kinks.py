"""Kinks of either sign, in every spelling, and the jumps that are refused."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.spatial.distance import cdist, pdist

import apsmodel as aps

rng = np.random.default_rng(3)
X = rng.normal(size=(60, 3))
y = X @ [1, -2, 0.1] + rng.standard_t(2, 60)
START = np.linalg.lstsq(X, y)[0]
ANGLES = rng.uniform(0, 6.28, 20)
RIM = np.c_[3 + 2 * np.cos(ANGLES), 1 + 2 * np.sin(ANGLES)] + 0.05 * rng.normal(size=(20, 2))


@pytest.mark.parametrize(
    "lengths",
    [lambda D: np.linalg.norm(D, axis=1), lambda D: np.hypot(*D.T), lambda D: np.sqrt((D**2).sum(axis=1))],
)
def test_a_circle_fit_from_a_point_of_the_data(lengths):
    result = aps.solve(lambda p: ((lengths(RIM - p[:2]) - p[2]) ** 2).sum(), np.r_[RIM[0], 0])
    peer = optimize.least_squares(lambda p: lengths(RIM - p[:2]) - p[2], [3, 1, 2], xtol=1e-14)
    assert result.success and result.x == pytest.approx(peer.x, abs=1e-7)


@pytest.mark.parametrize(
    ("f", "start"),
    [
        (lambda p: -stats.laplace.logpdf(y, X @ p[:3], p[3]).sum(), np.r_[START, 1]),
        (lambda w: np.where(abs(X @ w - y) < 4, 1 - (1 - ((X @ w - y) / 4) ** 2) ** 3, 1).sum(), START),
        (lambda w: np.sort((X @ w - y) ** 2)[:45].sum(), START),
        (lambda w: ((X @ w - y) ** 2).sum() + 20 * np.minimum(abs(w), 0.5).sum(), np.zeros(3)),
        (lambda w: np.clip(1 - np.sign(y) * (X @ w), 0, 2).sum() + w @ w, np.zeros(3)),
        (lambda C: cdist(X, C, "sqeuclidean").min(axis=1).sum(), np.zeros((3, 3))),
        (lambda Y: ((pdist(Y) - pdist(X[:8])) ** 2).sum(), np.zeros((8, 2))),
        (lambda p: ((np.maximum(X @ p[:3], 0) @ p[3] - y) ** 2).sum(), rng.normal(size=(4, 3))),
    ],
    ids=["laplace", "tukey", "trimmed", "capped", "ramp", "clusters", "scaling", "network"],
)
def test_no_neighbour_is_lower(f, start):
    result = aps.solve(f, start)
    moves = 1e-6 * np.random.default_rng(0).normal(size=(300, *start.shape))
    assert result.success and min(f(result.x + move) for move in moves) > result.fun - 1e-10 * abs(result.fun)


def test_a_root_penalty_gives_an_exact_zero_outside_the_guarantee():
    problem = aps.Problem(lambda w: ((X @ w - y) ** 2).sum() + 40 * np.sqrt(abs(w)).sum(), x0=START)
    result = problem.solve()
    assert result.success and result.x[2] == 0 and result.x[1] < -1
    assert not problem.weakly_convex and "infinite slope" in problem.explain()


def test_outside_a_cube():
    x = aps.Variable(3)
    result = aps.solve(aps.SumSquares(x - [0.2, 0.1, -0.3]), None, [aps.NormInf(x) >= 1])
    assert result.success and min(abs(result.fun - gap**2) for gap in (0.7, 0.8, 0.9)) < 1e-8


@pytest.mark.parametrize(
    "discs", [[((2, 2), 1), ((5, 4.5), 1.5), ((8, 8.5), 1)], [((3, 4), 2), ((7, 6), 1.5)]]
)
@pytest.mark.parametrize("even", [True, False])
def test_a_path_around_discs_with_no_start(discs, even):
    p, longest = cp.Variable((21, 2)), cp.Variable()
    steps = cp.norm(p[1:] - p[:-1], axis=1)
    rules = [cp.norm(p[i] - np.array(centre)) >= radius for i in range(1, 21) for centre, radius in discs]
    rules += [p[0] == 0, p[20] == 10, steps <= longest / 20, longest <= 20]
    result = aps.solve(cp.Problem(cp.Minimize(longest if even else cp.sum(steps)), rules))
    assert result.success and 10 * 2**0.5 < result.fun < 17
    assert max(np.max(rule.violation()) for rule in rules) < 1e-6


def test_four_circles_in_a_square_with_no_start():
    c = cp.Variable((4, 2))
    rules = [cp.norm(c[i] - c[j]) >= 2 for i in range(4) for j in range(i)]
    result = aps.solve(cp.Problem(cp.Minimize(cp.max(cp.abs(c)) + 1), rules))
    assert result.success and result.fun == pytest.approx(2, abs=1e-6)


@pytest.mark.parametrize(
    "f",
    [
        lambda w: (y * (X @ w) < 0).mean(),
        lambda w: ((X @ w > 0) != (y > 0)).sum() + w @ w,
        lambda w: (np.sign(X @ w) != np.sign(y)).mean(),
        lambda w: ((np.where(X[:, 0] > w[0], w[1], w[2]) - y) ** 2).sum(),
        lambda w: ((np.round(w) - 1.2) ** 2).sum(),
        lambda w: np.ceil(w).sum() + w @ w,
    ],
)
def test_a_jump_is_refused(f):
    with pytest.raises(aps.StructureError, match="jumps"):
        aps.solve(f, START)


def test_a_rounding_that_leaves_the_objective_continuous():
    result = aps.solve(lambda w: ((w - np.round(w)) ** 2).sum() + (w[0] - 3.2) ** 2, [2.9])
    assert result.success and result.x == pytest.approx([3.1])


def test_the_tail_of_absolute_errors_is_piecewise_linear():
    x, v = aps.Variable(3), cp.Variable(3)
    result = aps.solve(aps.CVaR(abs(X @ x - y), alpha=0.9))
    best = cp.Problem(cp.Minimize(cp.sum_largest(cp.abs(X @ v - y), 6) / 6)).solve(cp.CLARABEL)
    assert result.subsolver != "cvxpy" and result.fun == pytest.approx(best, rel=1e-7)
