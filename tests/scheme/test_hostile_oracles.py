"""The scheme under oracles as bad as the paper allows, and the lemmas that its proofs rest on."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import apsmodel as aps
from apsmodel import APS, theory

# f(x) = Σ |x² - 1| is 2-weakly convex, has infimum 0, and has a prox in closed form.
RHO, SAFE = 2.0, 0.25
X0 = np.array([3.0, -2.0, 0.4])


def f(x):
    return np.abs(x**2 - 1).sum()


def prox(x, gamma):
    outside, inside = np.abs(x) / (1 + 2 * gamma), np.abs(x) / (1 - 2 * gamma)
    return np.sign(x) * np.where(outside > 1, outside, np.minimum(inside, 1))


def exact(x, y):
    return f(x) - f(y)


def is_stationary(x, eps):
    return np.linalg.norm(x - prox(x, SAFE)) / SAFE <= eps


def stopping_time(steps, done, limit):
    return next((step.k + 1 for step in itertools.islice(steps, limit) if done(step)), np.inf)


def crawl(x, gamma, rng, eps):
    """The shortest step that is accepted, so that γ stays unsafe while f barely falls."""
    direction = prox(x, 1e-3) - x
    return x + 1.001 * eps * gamma * direction / max(np.linalg.norm(direction), 1e-300)


ADVERSARIES = {
    "far": lambda x, gamma, rng, eps: 1e6 * rng.standard_normal(3),
    "near": lambda x, gamma, rng, eps: x + 0.1 * rng.standard_normal(3),
    "still": lambda x, gamma, rng, eps: x,
    "mirror": lambda x, gamma, rng, eps: -x,
    "maximiser": lambda x, gamma, rng, eps: 0 * x,
    "nan": lambda x, gamma, rng, eps: x * np.nan,
    "crawl": crawl,
}


def test_the_prox_is_right():
    grid = np.linspace(-4, 4, 80_001)
    for v, gamma in itertools.product([-3, -1.2, 0.1, 0.7], [0.01, SAFE]):
        brute = grid[np.argmin(np.abs(grid**2 - 1) + (grid - v) ** 2 / (2 * gamma))]
        assert prox(np.array(v), gamma) == pytest.approx(brute, abs=1e-4)


@pytest.mark.parametrize("gamma0", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("eps", [1.0, 0.01])
@pytest.mark.parametrize("name", ADVERSARIES)
def test_arbitrary_points_at_unsafe_gamma(name, eps, gamma0):
    rng = np.random.default_rng(0)

    def candidate(x, gamma):
        return prox(x, gamma) if gamma <= SAFE else ADVERSARIES[name](x, gamma, rng, eps)

    bound = theory.iteration_bound(eps=eps, gap=f(X0), rho=RHO, gamma0=gamma0)
    steps = aps.iterate(candidate, exact, X0, APS(gamma0, eps_rej=eps))
    # At a safe γ, d is a subgradient at y.
    assert stopping_time(steps, lambda step: step.gamma <= SAFE and step.d_norm <= eps, bound) <= bound


def unreliable(rng, p, eps):
    """Right with probability p at a safe γ, and otherwise useless."""

    def candidate(x, gamma):
        right = gamma <= SAFE and rng.random() < p
        return prox(x, gamma) if right else ADVERSARIES[rng.choice(["far", "still"])](x, gamma, rng, eps)

    return candidate


def test_a_candidate_that_is_right_40_percent_of_the_time():
    eps, limit = 0.1, 1500
    assert theory.p0(beta_inc=8) < 0.4 < theory.p0(beta_inc=2)
    bound = theory.high_probability_bound(
        delta=0.01, p=0.4, eps=eps, gap=f(X0), rho=RHO, gamma0=1e-6, beta_inc=8
    )
    times = {8: [], 2: []}
    for beta_inc, seed in itertools.product(times, range(20)):
        rule = APS(1e-6, beta_inc=beta_inc, eps_rej=eps / 4)
        steps = aps.iterate(unreliable(np.random.default_rng(seed), 0.4, eps), exact, X0, rule)
        times[beta_inc].append(stopping_time(steps, lambda step: is_stationary(step.x, eps), limit))
    assert max(times[8]) <= min(bound, limit)
    assert np.median(times[2]) == np.inf  # with m = 1, γ drifts to zero


@pytest.mark.parametrize("bias", [-1, 1])
def test_biased_heavy_tailed_differences(bias):
    eps, eps_f = 0.5, 1e-5
    setting = {"eps": eps, "rho": RHO, "eps_f": eps_f, "beta_inc": 8, "gamma0": 1e-6}

    def error(rng, size=None):
        return eps_f * (0.5 * bias + 0.2 * rng.standard_t(2.5, size))

    errors = np.abs(error(np.random.default_rng(0), 100_000))
    assert errors.mean() < eps_f
    p = 0.9 * np.mean(errors <= eps_f)
    bound = theory.high_probability_bound(delta=0.01, p=p, gap=f(X0), variance=0.2 * eps_f**2, **setting)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        rule = APS(1e-6, beta_inc=8, eps_rej=eps / 4, eps_f=eps_f)
        steps = aps.iterate(
            unreliable(rng, 0.9, eps), lambda x, y, rng=rng: exact(x, y) + error(rng), X0, rule
        )
        assert stopping_time(steps, lambda step: is_stationary(step.x, eps), 1500) <= bound


def test_eps_f_is_what_overcomes_a_pessimistic_bias():
    for eps_f, reached in ((0.0, False), (1e-3, True)):
        rule = APS(1e-6, eps_rej=0.025, eps_f=eps_f)
        steps = aps.iterate(
            lambda x, gamma: prox(x, min(gamma, SAFE)), lambda x, y: exact(x, y) - 1e-3, X0, rule
        )
        assert (stopping_time(steps, lambda step: is_stationary(step.x, 0.1), 500) < np.inf) == reached


def instance(form, rng):
    """A problem in three unknowns, and its constants ρ, τ and η."""
    A, b, x = rng.standard_normal((8, 3)), rng.uniform(0, 2, 8), aps.Variable(3)
    if form == "prox-gradient":
        L = np.linalg.norm(A, 2) ** 2
        return aps.Problem(np.cos(A @ x - b).sum() + aps.Norm1(x), [x <= 3]), L, L, 0.0
    rho = 2 * np.linalg.norm(A, 2) ** 2
    return (
        aps.Problem(aps.Norm1((A @ x) ** 2 - b)),
        rho,
        *((rho, 0.0) if form == "prox-linear" else (0.0, rho)),
    )


@pytest.mark.parametrize("form", ["proximal-point", "prox-linear", "prox-gradient"])
@settings(max_examples=25, derandomize=True, deadline=None)
@given(seed=st.integers(0, 2**32), share=st.floats(0.01, 1))
def test_the_descent_and_stationarity_lemmas(form, seed, share):
    rng = np.random.default_rng(seed)
    problem, rho, tau, eta = instance(form, rng)
    x, gamma = rng.uniform(-2, 2, 3), share / (2 * (tau + rho))
    result = problem.solve(x, method=form, rule=APS(gamma), accelerate=False, tol=0, max_iter=1)
    d = np.linalg.norm(x - result.x) / gamma
    assert result.history["accepted"][0]
    assert problem.value(x) - problem.value(result.x) >= (2 - (tau + eta) * gamma) / 2 * gamma * d**2 - 1e-9
    moreau = np.linalg.norm(problem.moreau_gradient(x, gamma))
    assert moreau <= (1 if form == "proximal-point" else 3) * d + 1e-5
    assert np.linalg.norm(problem.moreau_gradient(x, 1 / (2 * rho))) <= 2 * moreau + 1e-5


@pytest.mark.parametrize("form", ["proximal-point", "prox-linear", "prox-gradient"])
@settings(max_examples=10, derandomize=True, deadline=None)
@given(seed=st.integers(0, 2**32))
def test_the_subgradient_method_approaches_the_exact_step(form, seed):
    rng = np.random.default_rng(seed)
    problem, rho, tau, _ = instance(form, rng)
    x = rng.uniform(-2, 2, 3)
    options = {"method": form, "rule": APS(0.5 / (tau + rho)), "accelerate": False, "tol": 0, "max_iter": 1}
    y = problem.solve(x, **options).x
    rough = problem.solve(x, subsolver="subgradient", inner_steps=1000, **options).x
    assert np.linalg.norm(rough - y) <= 0.02 * np.linalg.norm(x - y)
