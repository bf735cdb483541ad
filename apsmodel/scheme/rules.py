"""Step rules: whether to accept a candidate, and the next proximal parameter γ."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable


@runtime_checkable
class Rule(Protocol):
    """What a step rule provides. A rule keeps no state, so one serves any number of runs."""

    @property
    def gamma0(self) -> float:
        """The first γ."""

    def accepts(self, gamma: float, d_norm: float, decrease: float) -> bool:
        """Whether to move to the candidate, given ‖d‖ = ‖x - y‖ / γ and the estimate of f(x) - f(y)."""

    def next_gamma(self, k: int, gamma: float, accepted: bool) -> float:
        """The γ for iteration k + 1."""


def always_accepts(rule: Rule) -> bool:
    """Whether the rule takes every step, so that a difference is of no use to it.

    A rule keeps no state, so it is simply asked about an infinite increase, at steps of every size.
    """
    sizes = (1e-30, 1.0, 1e30)
    return all(rule.accepts(rule.gamma0 * a, b, -math.inf) for a in sizes for b in sizes)


def _require(name: str, value: Any, low: float, high: float = math.inf, closed: bool = False) -> None:
    if not (isinstance(value, numbers.Real) and (low < value < high or (closed and value == low))):  # type: ignore[operator]
        allowed = f"{'at least' if closed else 'above'} {low:g}" + (
            f" and below {high:g}" if high < math.inf else ""
        )
        raise ValueError(f"{name} must be a finite number {allowed}, and is {value!r}.")


@dataclass(frozen=True)
class APS:
    """The Adaptive Prox-Guided Scheme: γ grows after a sufficient decrease, and shrinks otherwise.

    Parameters
    ----------
    gamma0 : float
        The first γ. A poor choice costs only a logarithm of its error in iterations.
    sigma : float
        A step is accepted if it lowers f by σ/2 γ ‖d‖². Between 0 and 1.
    beta_inc, beta_dec : float
        The factors on γ after an accepted and a rejected step. With ``beta_inc = beta_dec**-m``, one
        success makes up for m failures.
    eps_rej : float, optional
        A step with ‖d‖ below this is rejected. By default it follows from `tol`, or is 0.
    eps_f : float
        The error allowed in an estimate of the decrease.
    """

    gamma0: float = 1.0
    sigma: float = 0.5
    beta_inc: float = 2.0
    beta_dec: float = 0.5
    eps_rej: float | None = None
    eps_f: float = 0.0

    def __post_init__(self) -> None:
        _require("gamma0", self.gamma0, 0)
        _require("sigma", self.sigma, 0, 1)
        _require("beta_inc", self.beta_inc, 1)
        _require("beta_dec", self.beta_dec, 0, 1)
        _require("eps_rej", 0 if self.eps_rej is None else self.eps_rej, 0, closed=True)
        _require("eps_f", self.eps_f, 0, closed=True)

    def accepts(self, gamma: float, d_norm: float, decrease: float) -> bool:
        """The test of Algorithm 1."""
        sufficient = decrease >= self.sigma / 2 * gamma * d_norm * d_norm - self.eps_f
        return sufficient and d_norm >= (self.eps_rej or 0.0)

    def next_gamma(self, k: int, gamma: float, accepted: bool) -> float:
        """β_inc γ or β_dec γ."""
        return gamma * (self.beta_inc if accepted else self.beta_dec)


@dataclass(frozen=True)
class Fixed:
    """A baseline: take every step, always with the same γ.

    Parameters
    ----------
    gamma : float
        The proximal parameter.
    """

    gamma: float

    def __post_init__(self) -> None:
        _require("gamma", self.gamma, 0)

    @property
    def gamma0(self) -> float:
        """The first γ."""
        return self.gamma

    def accepts(self, gamma: float, d_norm: float, decrease: float) -> bool:
        """Always."""
        return True

    def next_gamma(self, k: int, gamma: float, accepted: bool) -> float:
        """The same γ, halved only for the retry of a trial that failed."""
        return self.gamma if accepted else gamma / 2


@dataclass(frozen=True)
class Diminishing:
    """A baseline: take every step, with γ = gamma0 / (k + 1)**power at iteration k.

    Parameters
    ----------
    gamma0 : float
        The first γ.
    power : float
        How fast it shrinks.
    """

    gamma0: float
    power: float = 0.5

    def __post_init__(self) -> None:
        _require("gamma0", self.gamma0, 0)
        _require("power", self.power, 0, closed=True)

    def accepts(self, gamma: float, d_norm: float, decrease: float) -> bool:
        """Always."""
        return True

    def next_gamma(self, k: int, gamma: float, accepted: bool) -> float:
        """The schedule, or half of γ for the retry of a trial that failed."""
        return self.gamma0 / (k + 2) ** self.power if accepted else gamma / 2


@dataclass(frozen=True)
class Geometric:
    """A baseline for sharp minima: take every step, with γ = gamma0 * ratio**k at iteration k.

    Parameters
    ----------
    gamma0 : float
        The first γ.
    ratio : float
        The factor on γ at each iteration. Above 0, and at most 1.
    """

    gamma0: float
    ratio: float

    def __post_init__(self) -> None:
        _require("gamma0", self.gamma0, 0)
        if not (isinstance(self.ratio, numbers.Real) and 0 < self.ratio <= 1):
            raise ValueError(f"ratio must be a number above 0 and at most 1, and is {self.ratio!r}.")

    def accepts(self, gamma: float, d_norm: float, decrease: float) -> bool:
        """Always."""
        return True

    def next_gamma(self, k: int, gamma: float, accepted: bool) -> float:
        """The schedule, or half of γ for the retry of a trial that failed."""
        return self.gamma0 * self.ratio ** (k + 1) if accepted else gamma / 2


@dataclass(frozen=True)
class Backtracking:
    """A baseline: APS's default test, with a γ that is halved on failure and never grows.

    Parameters
    ----------
    gamma0 : float
        The first and largest γ.
    """

    gamma0: float

    def __post_init__(self) -> None:
        _require("gamma0", self.gamma0, 0)

    def accepts(self, gamma: float, d_norm: float, decrease: float) -> bool:
        """Whether f falls by γ ‖d‖² / 4."""
        return APS().accepts(gamma, d_norm, decrease)

    def next_gamma(self, k: int, gamma: float, accepted: bool) -> float:
        """γ or γ / 2."""
        return gamma if accepted else gamma / 2
