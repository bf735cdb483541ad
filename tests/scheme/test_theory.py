"""The bounds against values worked by hand, plain transcriptions, and a run of the scheme."""

import math

import numpy as np
import pytest

from apsmodel.scheme import theory

EXACT = {"eps": 0.5, "gap": 3.0, "rho": 2.0}
SAMPLED = EXACT | {"p": 0.9}


def test_safe_thresholds():
    assert theory.safe_threshold(rho=2) == 1 / 4
    assert theory.safe_threshold(rho=2, form="prox-linear", tau=2) == 1 / 8
    assert theory.safe_threshold(rho=2, form="prox-gradient", tau=3) == 1 / 10
    assert theory.safe_threshold(rho=0) == math.inf


@pytest.mark.parametrize(
    ("gamma0", "distance"), [(0.25, 0), (1, 2), (1.1, 3), (0.2, 0), (1 / 32, 3), (0.03, 3)]
)
def test_iteration_bound_for_proximal_point(gamma0, distance):
    # 8 ρ β gap / (σ ε²) = 8·2·2·3 / (0.5·0.25) = 768
    assert theory.iteration_bound(**EXACT, gamma0=gamma0) == distance + 768 + 1


def test_iteration_bound_for_a_model():
    # γ̄ = 1/8 and ε_rej = 1/2, so h = (1/2)(1/8)(1/4)/4 = 1/256
    assert theory.iteration_bound(eps=3, gap=1, rho=2, form="prox-linear", tau=2) == 3 + 512 + 1


@pytest.mark.parametrize("gamma0", [1e-6, 1.0, 1e6])
def test_iteration_bound_covers_a_run(gamma0):
    # Gradient steps on cos x, for which ρ = τ = 1.
    eps, x, gamma = 0.3, 0.5, gamma0
    bound = theory.iteration_bound(eps=eps, gap=2, rho=1, form="prox-gradient", tau=1, gamma0=gamma0)
    for _ in range(bound):
        d = -math.sin(x)
        if gamma <= 1 / 4 and abs(d) <= eps / 6:
            return
        accepted = math.cos(x) - math.cos(x - gamma * d) >= gamma * d * d / 4 and abs(d) >= eps / 6
        x, gamma = (x - gamma * d, 2 * gamma) if accepted else (x, gamma / 2)
    pytest.fail("no stationary point within the bound")


def test_p0():
    assert theory.p0() == 1 / 2
    assert theory.p0(beta_inc=8) == 1 / 4
    # h = (1/2)(1/4)(1)/(2·4) = 1/64 and m = 2, with ε_rej = 4/4 and with ε_rej = 12/12
    expected = pytest.approx(1 / 3 + 8 / 3 * 0.064)
    assert theory.p0(eps_f=1e-3, eps=4, rho=2, beta_inc=4) == expected
    assert theory.p0(eps_f=1e-3, eps=12, rho=1, beta_inc=4, form="prox-linear", tau=1) == expected


def test_failure_probability_without_noise():
    # h = (1/2)(1/4)(1/64)/4 = 1/2048, and R = 3·2048 + 2/2
    t, R = 15_800, 6145
    expected = math.exp(-((0.9 - 0.5 - R / t) ** 2) * t / 2)
    assert theory.failure_probability(iterations=t, **SAMPLED) == pytest.approx(expected)
    assert theory.failure_probability(iterations=15_000, **SAMPLED) == 1


@pytest.mark.parametrize(
    ("noise", "tail"),
    [
        ({"variance": 1e-6}, lambda s, t: 1e-6 / (s * s * t)),
        ({"subexponential": (3e-3, 1e-3)}, lambda s, t: np.exp(-t * np.minimum(s * s / 18e-6, s / 2e-3))),
        ({"subexponential": (1e-5, 0.5)}, lambda s, t: np.exp(-t * np.minimum(s * s / 2e-10, s / 1.0))),
    ],
)
@pytest.mark.parametrize(("gamma0", "above", "below"), [(1.0, 2, 0), (2.0**-42, 0, 40)])
def test_failure_probability_with_noise(noise, tail, gamma0, above, below):
    m, h, eps_f, t = 2, 1 / 4096, 1e-5, 110_000
    p0 = 1 / (m + 1) + m * (m + 2) / (m + 1) * eps_f / h
    R = m * 3 / h + (m * above + (1 + m * eps_f / h) * below) / (m + 1)
    s = np.linspace(0, (0.9 - p0 - R / t) * h / m, 100_000)[1:]
    p_hat = p0 + m * s / h + R / t
    expected = (np.exp(-((0.9 - p_hat) ** 2) / 2 * t) + tail(s, t)).min()
    found = theory.failure_probability(
        iterations=t, **SAMPLED, eps_f=eps_f, beta_inc=4, gamma0=gamma0, **noise
    )
    assert 0 < expected < 1
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("noise", [{}, {"eps_f": 1e-5, "variance": 1e-6}])
def test_high_probability_bound_is_the_least_that_is_enough(noise):
    t = theory.high_probability_bound(delta=0.01, **SAMPLED, **noise)
    assert theory.failure_probability(iterations=t, **SAMPLED, **noise) <= 0.01
    assert theory.failure_probability(iterations=t - 1, **SAMPLED, **noise) > 0.01


def test_batch_size():
    assert theory.batch_size(sigma_d=2, eps_f=0.1, delta_d=0.1) == 4000
    assert theory.batch_size(sigma_d=1, eps_f=0.3, delta_d=0.5) == 23
    assert theory.batch_size(sigma_d=0, eps_f=0.3, delta_d=0.5) == 1


def test_inner_steps():
    assert theory.inner_steps(eps=0.5, delta_p=0.25, sigma0=2) == 256 * 4 * 4 * 4
    # ν/γ = (1/2)(1)/6, so 8·4/T ≤ 1/48
    assert theory.inner_steps(eps=12, delta_p=0.25, sigma0=2, form="prox-linear") == 1536
    T = theory.inner_steps(eps=0.5, delta_p=0.1, sigma0=0.3, sigma1=40, subproblem_gap=7, rho=2)
    failure = [256 / (0.25 * t) * (0.09 + 1600 * 0.25 * 7 / t) for t in (T, T - 1)]
    assert failure[0] <= 0.1 < failure[1]


@pytest.mark.parametrize(
    ("function", "keywords", "message"),
    [
        (theory.safe_threshold, {"rho": -1}, "rho must be"),
        (theory.safe_threshold, {"rho": math.nan}, "rho must be"),
        (theory.safe_threshold, {"rho": "1"}, "rho must be"),
        (theory.safe_threshold, {"rho": 0.01, "form": "prox-linear"}, "product of the Lipschitz"),
        (theory.iteration_bound, EXACT | {"form": "prox-linear", "rho": 0.01}, "needs tau"),
        (theory.safe_threshold, {"rho": 1, "form": "newton"}, "prox-linear"),
        (theory.safe_threshold, {"rho": 1, "form": "prox-gradient"}, "needs tau"),
        (theory.safe_threshold, {"rho": 1, "tau": 1}, "exact"),
        (theory.iteration_bound, EXACT | {"beta_inc": 4}, "1 / beta_dec"),
        (theory.iteration_bound, EXACT | {"sigma": 2}, "sigma must be between"),
        (theory.iteration_bound, EXACT | {"rho": 0}, "any rho > 0"),
        (theory.p0, {"beta_inc": 3}, "whole number m"),
        (theory.p0, {"eps_f": 0.1}, "eps and rho"),
        (theory.high_probability_bound, SAMPLED | {"delta": 0.1, "p": 0.4}, "above p0 = 0.5"),
        (theory.high_probability_bound, SAMPLED | {"delta": 0.1, "eps_f": 1e-6}, "variance or"),
        (theory.high_probability_bound, SAMPLED | {"delta": 0.1, "subexponential": 1}, "pair"),
        (theory.high_probability_bound, SAMPLED | {"delta": 0}, "delta must be"),
        (theory.failure_probability, SAMPLED | {"iterations": 2.5}, "whole number"),
        (theory.batch_size, {"sigma_d": 1, "eps_f": 0, "delta_d": 0.1}, "eps_f must be"),
        (theory.inner_steps, {"eps": 1, "delta_p": 0.1, "sigma0": 1, "sigma1": 1}, "subproblem_gap"),
    ],
)
def test_bad_constants_are_refused(function, keywords, message):
    with pytest.raises(ValueError, match=message):
        function(**keywords)


def test_prox_linear_with_no_tau_takes_the_papers_and_says_so():
    with pytest.warns(UserWarning, match="needs tau"):
        assert theory.safe_threshold(rho=2, form="prox-linear") == 1 / 8
