"""The subgradient method on all the data, and black boxes."""

import cvxpy as cp
import numpy as np
import pytest

import apsmodel as aps
from apsmodel import APS, Norm1, SumSquares, WeaklyConvex

pytestmark = pytest.mark.filterwarnings("ignore::apsmodel.ConvergenceWarning")

rng = np.random.default_rng(0)
A, b = rng.standard_normal((80, 6)), rng.standard_normal(80)
signal = rng.standard_normal(6)
squares = np.where(np.arange(80) < 4, 30.0, (A @ signal) ** 2)
x = aps.Variable(6, "x")


def misfit(size=1.0, unit=1.0):
    return WeaklyConvex(
        lambda v: size * np.abs(A @ v / unit - b).sum(), lambda v: size / unit * np.sign(A @ v / unit - b) @ A
    )


def by_cvxpy(extra=lambda v: 0, constraints=lambda v: []):
    v = cp.Variable(6)
    return cp.Problem(cp.Minimize(cp.norm1(A @ v - b) + extra(v)), constraints(v)).solve(), v.value


def largest(pieces, slopes):
    return WeaklyConvex(lambda v: max(pieces(*v)), lambda v: np.array(slopes(*v)[np.argmax(pieces(*v))]))


@pytest.mark.parametrize(("size", "unit"), [(1, 1), (1e8, 1e4), (1e-8, 1e-4)])
def test_a_black_box_converges_in_any_units(size, unit):
    result = aps.solve(misfit(size, unit), np.zeros(6))
    assert (result.status, result.form, result.subsolver) == ("converged", "proximal-point", "subgradient")
    np.testing.assert_allclose(result.x / unit, by_cvxpy()[1], atol=1e-6)


@pytest.mark.parametrize("gamma0", [1e-12, 1e12])
def test_gamma0_does_not_matter(gamma0):
    result = aps.solve(misfit(), np.zeros(6), rule=APS(gamma0))
    assert result.success
    assert result.fun == pytest.approx(by_cvxpy()[0], rel=1e-8)


CB2 = largest(
    lambda p, q: [p**2 + q**4, (2 - p) ** 2 + (2 - q) ** 2, 2 * np.exp(q - p)],
    lambda p, q: [[2 * p, 4 * q**3], [2 * p - 4, 2 * q - 4], [-2 * np.exp(q - p), 2 * np.exp(q - p)]],
)
CRESCENT = largest(
    lambda p, q: [p**2 + (q - 1) ** 2 + q - 1, -(p**2) - (q - 1) ** 2 + q + 1],
    lambda p, q: [[2 * p, 2 * q - 1], [-2 * p, 3 - 2 * q]],
)
VALLEY = largest(
    lambda p, q: [8 * sign * (q - p**2) + (1 - p) ** 2 for sign in (1, -1)],
    lambda p, q: [[-16 * sign * p - 2 * (1 - p), 8 * sign] for sign in (1, -1)],
)


@pytest.mark.parametrize(
    ("box", "start", "least"), [(CB2, [1, -0.1], 1.9522245), (CRESCENT, [-1.5, 2], 0), (VALLEY, [-1.2, 1], 0)]
)
def test_published_optima(box, start, least):
    result = aps.solve(box, start)
    assert result.success
    assert result.fun == pytest.approx(least, abs=1e-7)


@pytest.mark.parametrize(
    ("ours", "constraints", "theirs"),
    [
        (3 * Norm1(x) + SumSquares(x), [], {"extra": lambda v: 3 * cp.norm1(v) + cp.sum_squares(v)}),
        (np.exp(x).sum(), [], {"extra": lambda v: cp.sum(cp.exp(v))}),
        (0, [x >= 0], {"constraints": lambda v: [v >= 0]}),
        (0, [A[:3] @ x <= -1], {"constraints": lambda v: [A[:3] @ v <= -1]}),
        (0, [aps.Ball(x, radius=0.1)], {"constraints": lambda v: [cp.norm(v) <= 0.1]}),
        (0, [np.exp(x).sum() <= 4], {"constraints": lambda v: [cp.sum(cp.exp(v)) <= 4]}),
    ],
)
def test_beside_other_terms_and_constraints(ours, constraints, theirs):
    result = aps.solve(misfit()(x) + ours, np.ones(6), constraints)
    assert result.success
    assert result.violation < 1e-8
    assert result.fun == pytest.approx(by_cvxpy(**theirs)[0], rel=1e-7)


def test_more_unknowns_than_the_bundle_has_room_for(monkeypatch):
    monkeypatch.setattr("apsmodel.acceleration.bundle.MOST_CUTS", 5)
    monkeypatch.setattr("apsmodel.oracles.inexact.MOST_CUTS", 5)
    result = aps.solve(misfit(), np.zeros(6), inner_steps=20)
    assert result.success or "this many unknowns" in result.message
    assert result.fun == pytest.approx(by_cvxpy()[0], rel=1e-7 if result.success else 1e-3)


@pytest.mark.parametrize("options", [{"accelerate": False}, {"rule": aps.Fixed(0.01)}])
def test_no_convergence_without_a_certificate(options):
    result = aps.solve(misfit(), np.zeros(6), inner_steps=30, tol=10.0, **options)
    assert result.status == "stalled"
    assert "inner_steps" in result.message


def test_noise_in_a_black_box_gives_no_false_success():
    noisy = WeaklyConvex(
        lambda v: np.abs(A @ v - b).sum() + 1e-7 * np.sin(1e12 * v.sum()), lambda v: np.sign(A @ v - b) @ A
    )
    result = aps.solve(noisy, np.zeros(6), inner_steps=5)
    assert result.fun == pytest.approx(by_cvxpy()[0], rel=1e-7 if result.success else 1e-2)


def test_unbounded():
    box = WeaklyConvex(lambda v: abs(v[0]) - v[1], lambda v: np.array([np.sign(v[0]), -1]))
    assert aps.solve(box, np.ones(2)).status == "unbounded"


def test_tol_bounds_the_moreau_gradient():
    result = aps.solve(CB2, [1, -0.1], tol=1e-2)
    assert result.success
    spelt = aps.Problem(
        lambda v: aps.Max([v[0] ** 2 + v[1] ** 4, SumSquares(2 - v), 2 * np.exp(v[1] - v[0])])
    )
    assert np.linalg.norm(spelt.moreau_gradient(result.x, 0.1)) <= 2e-2


def test_the_moreau_gradient_of_a_black_box():
    prox = by_cvxpy(lambda v: cp.sum_squares(v - signal) / (2 * 0.1))[1]
    found = aps.Problem(misfit()).moreau_gradient(signal, 0.1)
    np.testing.assert_allclose(found, (signal - prox) / 0.1, atol=1e-3)


def test_a_black_box_beside_sampled_rows():
    X = np.random.default_rng(1).standard_normal((5000, 6))
    fit = SumSquares(X @ x - X @ signal - np.sin(np.arange(5000))) / 50
    result = aps.solve(misfit()(x) + fit, batch_size="auto", inner_steps=10, seed=0)
    assert result.success
    assert result.fun == pytest.approx(aps.solve(Norm1(A @ x - b) + fit).fun, rel=1e-8)


def test_other_subsolvers_are_refused():
    with pytest.raises(aps.ModelError, match="black box"):
        aps.solve(misfit(), np.zeros(6), subsolver="cvxpy")


@pytest.mark.parametrize("form", ["prox-linear", "proximal-point"])
def test_the_subgradient_method_solves_a_sharp_problem(form):
    result = aps.solve(Norm1((A @ x) ** 2 - squares), 1.2 * signal, method=form, subsolver="subgradient")
    assert (result.status, result.subsolver) == ("converged", "subgradient")
    np.testing.assert_allclose(result.x, signal, atol=1e-9)


@pytest.mark.parametrize("form", ["prox-gradient", "prox-linear", "proximal-point"])
def test_the_subgradient_method_stays_in_the_domain_and_ends_honestly(form):
    problem = aps.Problem(SumSquares(A @ x - b) + 5 * Norm1(x), [x >= 0.01])
    seen = []
    result = problem.solve(method=form, subsolver="subgradient", inner_steps=10, callback=seen.append)
    assert min(state.x.min() for state in seen) >= 0.01
    assert result.fun == pytest.approx(problem.solve().fun, rel=1e-9 if result.success else 1e-3)


def test_a_stall_says_how_much_is_left():
    result = aps.solve(Norm1(A @ x - b) + SumSquares(x), subsolver="subgradient", inner_steps=3)
    assert result.status == "stalled"
    assert "lower the objective by" in result.message
