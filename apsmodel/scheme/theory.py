"""The guarantees of the Adaptive Prox-Guided Scheme, as numbers.

The results are from Miaolan Xie, "An Adaptive Proximal Framework for Weakly Convex Optimization with
Unknown Parameter". They need constants, such as ρ, that the solver itself never uses.
"""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

__all__ = [
    "batch_size",
    "failure_probability",
    "high_probability_bound",
    "inner_steps",
    "iteration_bound",
    "p0",
    "safe_threshold",
]

_POINT = "proximal-point"
_FORMS = (_POINT, "prox-linear", "prox-gradient")
_TOKEN = 1.0  # a smaller ρ is often a stand-in for a convex problem's zero, and then says nothing of τ
_TAU = {
    "prox-linear": "the product of the Lipschitz constants of h and of the Jacobian of c, in h(c(x)). That "
    "product is also a valid rho: if your rho is it, give tau=rho.",
    "prox-gradient": "the Lipschitz constant of the smooth part's gradient.",
}


def safe_threshold(*, rho: float, form: str = _POINT, tau: float | None = None) -> float:
    """The largest safe proximal parameter, γ̄ = 1 / (2(τ + ρ)).

    Parameters
    ----------
    rho : float
        The objective's weak convexity constant ρ.
    form : {"proximal-point", "prox-linear", "prox-gradient"}
        The model that the steps minimise.
    tau : float, optional
        The model is within τ/2 ‖z - x‖² of the objective. It is 0 for proximal point, and the other forms
        need it. For prox-linear on h(c(x)) it is the product of the Lipschitz constants of h and of c's
        Jacobian, which can be far above ρ. If it is left out, a ρ of 1 or more is taken for it, with a
        warning. For prox-gradient it is that of the smooth part's gradient.

    Returns
    -------
    float
        The threshold, which is inf when ρ and τ are both zero.
    """
    _not_negative(rho=rho)
    _check_form(form)
    if tau is None:
        tau = 0.0 if form == _POINT else _presumed_tau(form, rho)
    _not_negative(tau=tau)
    if form == _POINT and tau:
        raise ValueError("The proximal-point model is exact, so its tau is 0. Give the form that tau is for.")
    return 1 / (2 * (tau + rho)) if tau + rho else math.inf


def iteration_bound(
    *,
    eps: float,
    gap: float,
    rho: float,
    form: str = _POINT,
    tau: float | None = None,
    gamma0: float = 1.0,
    sigma: float = 0.5,
    beta_inc: float = 2.0,
    beta_dec: float = 0.5,
) -> int:
    """How many iterations with exact oracles are sure to include an ε-stationary point.

    This is the least whole number above ℓ₀ + 2 gap / h. Here ℓ₀ counts the updates between γ₀ and γ̄, and
    h = σ γ̄ ε_rej² / (2 β_inc), with ε_rej = ε for proximal point and ε/6 for the other forms.

    Parameters
    ----------
    eps : float
        The target ε: for the distance of 0 from the subdifferential with proximal point, and otherwise
        for the norm of the Moreau envelope's gradient at 1/(2ρ).
    gap : float
        f(x₀) - inf f, or a bound on it.
    rho, form, tau
        As for `safe_threshold`.
    gamma0, sigma, beta_inc, beta_dec : float
        The settings of `APS`. The bound needs beta_inc = 1 / beta_dec.

    Returns
    -------
    int
    """
    _not_negative(gap=gap)
    if _increase_in_decreases(beta_inc, beta_dec) != 1:
        raise ValueError("The bound for exact oracles needs beta_inc = 1 / beta_dec.")
    safe = _finite_threshold(rho, form, tau)
    descent = _descent(safe, _eps_rej(eps, form, sampled=False), sigma, beta_inc)
    return math.floor(sum(_distances(gamma0, safe, beta_dec)) + 2 * gap / descent) + 1


def p0(
    *,
    eps_f: float = 0.0,
    eps: float | None = None,
    rho: float | None = None,
    form: str = _POINT,
    tau: float | None = None,
    sigma: float = 0.5,
    beta_inc: float = 2.0,
    beta_dec: float = 0.5,
) -> float:
    """The probability that sampled oracles must beat: p₀ = (1 + m(m + 2) ε_f / h) / (m + 1).

    Here β_inc = β_dec^-m, and h = σ γ̄ ε_rej² / (2 β_inc), with ε_rej = ε/4 for proximal point and ε/12
    for the other forms.

    Parameters
    ----------
    eps_f : float, default 0
        A bound on the mean absolute error of a sampled difference, which is also the slack of `APS`.
    eps : float, optional
        The target for the norm of the Moreau envelope's gradient. Needed when `eps_f` is not zero.
    rho, form, tau
        As for `safe_threshold`. Needed when `eps_f` is not zero.
    sigma, beta_inc, beta_dec : float
        The settings of `APS`. m must be a whole number.

    Returns
    -------
    float
        At 1 or above, the noise is too large for this ε.
    """
    _not_negative(eps_f=eps_f)
    m = _increase_in_decreases(beta_inc, beta_dec)
    if not eps_f:
        return 1 / (m + 1)
    if eps is None or rho is None:
        raise ValueError("p0 needs eps and rho when eps_f is not zero.")
    descent = _descent(_finite_threshold(rho, form, tau), _eps_rej(eps, form, sampled=True), sigma, beta_inc)
    return (1 + m * (m + 2) * eps_f / descent) / (m + 1)


def failure_probability(
    *,
    iterations: int,
    p: float,
    eps: float,
    gap: float,
    rho: float,
    form: str = _POINT,
    tau: float | None = None,
    eps_f: float = 0.0,
    variance: float | None = None,
    subexponential: tuple[float, float] | None = None,
    gamma0: float = 1.0,
    sigma: float = 0.5,
    beta_inc: float = 2.0,
    beta_dec: float = 0.5,
) -> float:
    """A bound on the probability that a sampled run has met no ε-stationary point after t iterations.

    For any s ≥ 0 that leaves p̂ = p₀ + m s / h + R / t below p, it is exp(-(p - p̂)² t / 2) plus the chance
    that the differences' errors average more than ε_f + s. R is m gap / h plus a term for the distance of
    γ₀ from γ̄. The best s on a fine grid is used.

    Parameters
    ----------
    iterations : int
        The number of iterations, t.
    p : float
        The least probability that both oracles are accurate in an iteration. It must be above `p0`.
    eps, eps_f
        As for `p0`.
    gap : float
        f(x₀) - inf f, or a bound on it.
    rho, form, tau
        As for `safe_threshold`.
    variance : float, optional
        A bound on the variance of a difference's absolute error. The tail term is variance / (s² t).
    subexponential : (float, float), optional
        (v, b) such that the centred absolute error W has E exp(λW) ≤ exp(λ²v²/2) for |λ| ≤ 1/b. The tail
        term is exp(-t min(s²/(2v²), s/(2b))). Give this or `variance` when `eps_f` is not zero.
    gamma0, sigma, beta_inc, beta_dec : float
        The settings of `APS`.

    Returns
    -------
    float
        The bound, which is 1 when t is too small for the theorem to say anything.
    """
    _check("a whole number, 1 or more", lambda t: t >= 1 and t % 1 == 0, iterations=iterations)
    _check("above 0 and at most 1", lambda x: 0 < x <= 1, p=p)
    _not_negative(gap=gap)
    least = p0(
        eps_f=eps_f, eps=eps, rho=rho, form=form, tau=tau, sigma=sigma, beta_inc=beta_inc, beta_dec=beta_dec
    )
    if p <= least:
        raise ValueError(
            f"The bound needs p above p0 = {least:.6g}, and p is {p:g}. Make the oracles more accurate, or "
            "raise eps. With little noise, a larger beta_inc also lowers p0."
        )
    t, m, safe = (
        float(iterations),
        _increase_in_decreases(beta_inc, beta_dec),
        _finite_threshold(rho, form, tau),
    )
    descent = _descent(safe, _eps_rej(eps, form, sampled=True), sigma, beta_inc)
    above, below = _distances(gamma0, safe, beta_dec)
    R = m * gap / descent + (m * above + (1 + m * eps_f / descent) * below) / (m + 1)
    room = max(p - least - R / t, 0.0)
    tail = _tail(eps_f, variance, subexponential)
    # The room below p is shared between the errors, m s / h, and the count of true iterations, p - p̂.
    share = np.append(0.0, 1 / (1 + np.exp(np.linspace(-20, 20, 4001))))
    with np.errstate(divide="ignore", under="ignore", over="ignore"):
        bounds = np.exp(-(((1 - share) * room) ** 2) * t / 2) + tail(share * room * descent / m, t)
    return min(float(bounds.min()), 1.0)


def high_probability_bound(*, delta: float, **constants: Any) -> int:
    """How many sampled iterations meet an ε-stationary point with probability 1 - δ or more.

    Parameters
    ----------
    delta : float
        The probability of failure allowed.
    **constants
        The keywords of `failure_probability`, apart from `iterations`.

    Returns
    -------
    int
        The least number of iterations at which `failure_probability` is at most δ.
    """
    _fraction(delta=delta)
    too_few, enough = 0, 1
    while failure_probability(iterations=enough, **constants) > delta:
        too_few, enough = enough, 2 * enough
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if failure_probability(iterations=middle, **constants) > delta:
            too_few = middle
        else:
            enough = middle
    return enough


def batch_size(*, sigma_d: float, eps_f: float, delta_d: float) -> int:
    """The batch that keeps a sampled difference within ε_f with probability 1 - δ_d: σ_d² / (δ_d ε_f²).

    Parameters
    ----------
    sigma_d : float
        A bound on the standard deviation of one sample's difference F(x, ξ) - F(y, ξ).
    eps_f : float
        The error allowed. The mean absolute error is then below it too.
    delta_d : float
        The probability of a larger error.

    Returns
    -------
    int
    """
    _not_negative(sigma_d=sigma_d)
    _positive(eps_f=eps_f)
    _fraction(delta_d=delta_d)
    return _at_least((sigma_d / eps_f) ** 2 / delta_d)


def inner_steps(
    *,
    eps: float,
    delta_p: float,
    sigma0: float,
    sigma1: float = 0.0,
    subproblem_gap: float | None = None,
    rho: float | None = None,
    form: str = _POINT,
    tau: float | None = None,
    sigma: float = 0.5,
) -> int:
    """The stochastic subgradient steps that make a safe candidate accurate with probability 1 - δ_p.

    This is the least T with 8(σ₀² / T + σ₁² γ̄ B / T²) ≤ δ_p ν/γ. The accuracy ν/γ is ε²/32 for proximal
    point, and (1 - σ)(ε/12)²/6 for the other forms.

    Parameters
    ----------
    eps : float
        The target for the norm of the Moreau envelope's gradient.
    delta_p : float
        The probability of an inaccurate candidate.
    sigma0, sigma1 : float
        A sampled subgradient of the subproblem Φ has E‖g‖² ≤ σ₀² + σ₁(Φ(y) - min Φ).
    subproblem_gap : float, optional
        B, a bound on Φ(x) - min Φ at the subproblem's centre. Needed when `sigma1` is not zero.
    rho, form, tau
        As for `safe_threshold`. `rho` and `tau` are needed only when `sigma1` is not zero.
    sigma : float
        The setting of `APS`.

    Returns
    -------
    int
    """
    _not_negative(sigma0=sigma0, sigma1=sigma1)
    _fraction(delta_p=delta_p, sigma=sigma)
    eps_rej = _eps_rej(eps, form, sampled=True)
    allowed = delta_p * (eps**2 / 32 if form == _POINT else (1 - sigma) * eps_rej**2 / 6) / 8
    growth = 0.0
    if sigma1:
        if subproblem_gap is None or rho is None:
            raise ValueError("inner_steps needs subproblem_gap and rho when sigma1 is not zero.")
        _not_negative(subproblem_gap=subproblem_gap)
        growth = sigma1**2 * _finite_threshold(rho, form, tau) * subproblem_gap
    return _at_least((sigma0**2 + math.sqrt(sigma0**4 + 4 * allowed * growth)) / (2 * allowed))


def _presumed_tau(form: str, rho: float) -> float:
    """The paper's τ = ρ for prox-linear, which programs may rely on. It is never taken in silence."""
    request = f"{form} needs tau, {_TAU[form]}"
    if form != "prox-linear" or rho < _TOKEN:
        raise ValueError(request)
    warnings.warn(f"{request} Taking tau=rho, which is unsafe if the product is larger.", stacklevel=3)
    return rho


def _finite_threshold(rho: float, form: str, tau: float | None) -> float:
    safe = safe_threshold(rho=rho, form=form, tau=tau)
    if safe == math.inf:
        raise ValueError(
            "The bounds need a finite safe threshold. For a convex problem, any rho > 0 is valid."
        )
    return safe


def _eps_rej(eps: float, form: str, sampled: bool) -> float:
    _positive(eps=eps)
    _check_form(form)
    if form == _POINT:
        return eps / 4 if sampled else eps
    return eps / 12 if sampled else eps / 6


def _descent(safe: float, eps_rej: float, sigma: float, beta_inc: float) -> float:
    """h: the least decrease of an accepted step that starts or ends above the safe threshold."""
    _fraction(sigma=sigma)
    return sigma * safe * eps_rej**2 / (2 * beta_inc)


def _increase_in_decreases(beta_inc: float, beta_dec: float) -> int:
    """m, for which β_inc = β_dec^-m."""
    _check("a number above 1", lambda x: x > 1, beta_inc=beta_inc)
    _fraction(beta_dec=beta_dec)
    m = -math.log(beta_inc) / math.log(beta_dec)
    if not math.isclose(m, round(m)):
        raise ValueError(
            f"The bounds need beta_inc = beta_dec**-m for a whole number m, and here m is {m:.6g}."
        )
    return round(m)


def _distances(gamma0: float, safe: float, beta_dec: float) -> tuple[int, int]:
    """ℓ₀⁺ and ℓ₀⁻: how many decreases γ₀ lies above the safe threshold, and below it."""
    _positive(gamma0=gamma0)
    # Rounding keeps an exact power of beta_dec from being counted one step off.
    steps = round((math.log(safe) - math.log(gamma0)) / math.log(beta_dec), 12)
    return max(math.ceil(steps), 0), max(math.floor(-steps), 0)


def _tail(eps_f: float, variance: float | None, subexponential: Any) -> Callable[[Any, float], Any]:
    """The bound, as a function of s and t, on the chance that t errors average more than ε_f + s."""
    if variance is not None and subexponential is not None:
        raise ValueError("Give variance or subexponential, not both.")
    if subexponential is not None:
        if np.shape(subexponential) != (2,):
            raise ValueError(f"subexponential must be a pair (v, b), not {subexponential!r}.")
        v, b = subexponential
        _positive(**{"subexponential[0]": v, "subexponential[1]": b})
        return lambda s, t: np.exp(-t * np.minimum((s / v) ** 2, s / b) / 2)
    if variance is not None:
        _not_negative(variance=variance)
    elif eps_f:
        raise ValueError("With eps_f above zero, describe the errors' tail by variance or subexponential.")
    # Chebyshev's inequality: the centred errors are martingale differences, so their variances add.
    return lambda s, t: variance / (s * s * t) if variance else 0.0


def _at_least(x: float) -> int:
    return max(math.ceil(x * (1 - 1e-14)), 1)  # 100.00000000000001 is 100, rounded in its last place


def _check_form(form: str) -> None:
    if form not in _FORMS:
        raise ValueError(f"form must be one of {', '.join(map(repr, _FORMS))}, not {form!r}.")


def _check(allowed: str, test: Callable[[Any], bool], **values: Any) -> None:
    for name, value in values.items():
        if not (isinstance(value, numbers.Real) and math.isfinite(value) and test(value)):
            raise ValueError(f"{name} must be {allowed}, not {value!r}.")


def _positive(**values: Any) -> None:
    _check("a positive number", lambda x: x > 0, **values)


def _not_negative(**values: Any) -> None:
    _check("a number, zero or more", lambda x: x >= 0, **values)


def _fraction(**values: Any) -> None:
    _check("between 0 and 1", lambda x: 0 < x < 1, **values)
