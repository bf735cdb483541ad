"""Nonconvex penalties that favour zeros. Each prox is the global minimiser at every step."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from apsmodel.atoms.base import Atom, Set
from apsmodel.atoms.kernels import (
    clip,
    shrink,
)
from apsmodel.atoms.norms import Norm1
from apsmodel.atoms.settings import count, not_negative, number, positive
from apsmodel.linalg.linear import Array, Matrix, diagonal

_NORM1 = Norm1()


class MCP(Atom):
    """The minimax concave penalty: the sum of λ|z| − z²/(2a) where |z| ≤ aλ, and of aλ²/2 elsewhere.

    Parameters
    ----------
    z : expression, optional
        The argument.
    lam : float
        The slope λ at zero. Zero or more.
    a : float, default 3
        The penalty is flat beyond aλ. Positive.
    """

    separable = nonnegative = True
    monotonicity = "magnitude"

    def __init__(self, z: Any = None, *, lam: Any, a: Any = 3.0) -> None:
        self.lam, self.a = not_negative(lam, "MCP's lam"), positive(a, "MCP's a")
        self.weak_convexity = 1 / self.a
        super().__init__(z)

    def value(self, z: Array) -> float:
        t = np.minimum(np.abs(z), self.a * self.lam)
        return float(np.vdot(t, self.lam - t / (2 * self.a)))

    def difference(self, a: Array, b: Array) -> float:
        p, q = np.minimum(np.abs(a), self.a * self.lam), np.minimum(np.abs(b), self.a * self.lam)
        return float(np.vdot(p - q, self.lam - (p + q) / (2 * self.a)))

    def subgradient(self, z: Array) -> Array:
        return self.lam * np.sign(z) + self.concave_gradient(z)

    def convex_part(self) -> tuple[float, Atom]:
        return self.lam, _NORM1

    def hessian(self, z: Array) -> Matrix:
        return diagonal(np.ravel((np.abs(z) < self.a * self.lam) / -self.a))

    def concave_gradient(self, z: Array) -> Array:
        return clip(z / -self.a, -self.lam, self.lam)

    def prox(self, v: Array, gamma: Any) -> Array:
        # From γ = a on, the objective is concave between 0 and aλ, and the prox is a hard threshold.
        t, convex = np.abs(v), gamma < self.a
        if np.ndim(convex) == 0:
            return np.copysign(self._firm(t, gamma) if convex else self._hard(t, gamma), v)
        return np.copysign(np.where(convex, self._firm(t, gamma * convex), self._hard(t, gamma)), v)

    def _firm(self, t: Array, gamma: Any) -> Array:
        return clip((t - gamma * self.lam) * (self.a / (self.a - gamma)), 0.0, t)

    def _hard(self, t: Array, gamma: Any) -> Array:
        return t * (t > self.lam * np.sqrt(self.a * gamma))


class SCAD(Atom):
    """The smoothly clipped absolute deviation.

    Each entry's cost starts at zero. Its slope is λ up to |z| = λ, and falls linearly to zero at aλ.

    Parameters
    ----------
    z : expression, optional
        The argument.
    lam : float
        The slope λ at zero. Zero or more.
    a : float, default 3.7
        The penalty is flat beyond aλ. Above 1.
    """

    separable = nonnegative = True
    monotonicity = "magnitude"

    def __init__(self, z: Any = None, *, lam: Any, a: Any = 3.7) -> None:
        self.lam = not_negative(lam, "SCAD's lam")
        self.a = number(a, "SCAD's a", "a number above 1", lambda a: 1 < a < math.inf)
        self.weak_convexity = 1 / (self.a - 1)
        super().__init__(z)

    def _rise(self, s: Any, t: Any) -> Array:
        """How much more each magnitude in s costs than the one in t."""
        lam, end = self.lam, self.a * self.lam
        p, q = clip(s, lam, end), clip(t, lam, end)
        return lam * (np.minimum(s, lam) - np.minimum(t, lam)) + (p - q) * (end - (p + q) / 2) / (self.a - 1)

    def value(self, z: Array) -> float:
        return float(self._rise(np.abs(z), 0.0).sum())

    def difference(self, a: Array, b: Array) -> float:
        return float(self._rise(np.abs(a), np.abs(b)).sum())

    def subgradient(self, z: Array) -> Array:
        return self.lam * np.sign(z) + self.concave_gradient(z)

    def convex_part(self) -> tuple[float, Atom]:
        return self.lam, _NORM1

    def hessian(self, z: Array) -> Matrix:
        return diagonal(np.ravel(((self.lam < np.abs(z)) & (np.abs(z) < self.a * self.lam)) / (1 - self.a)))

    def concave_gradient(self, z: Array) -> Array:
        return clip(shrink(z, self.lam) / (1 - self.a), -self.lam, self.lam)

    def prox(self, v: Array, gamma: Any) -> Array:
        t, lam, a = np.abs(v), self.lam, self.a
        convex = gamma < a - 1
        soft = np.maximum(t - gamma * lam, 0.0)
        out = clip(((a - 1) * t - gamma * a * lam) / (a - 1 - gamma * convex), soft, t)
        if not np.all(convex):
            # The objective is concave between λ and aλ, so the minimiser is the better of the two sides'.
            near, far = np.minimum(soft, lam), np.maximum(t, a * lam)
            saving = (far - near) * (t - (far + near) / 2)
            out = np.where(convex, out, np.where(gamma * self._rise(far, near) < saving, far, near))
        return np.copysign(out, v)


class LogSum(Atom):
    """The log-sum penalty, Σ log(1 + |z|/ε).

    Parameters
    ----------
    z : expression, optional
        The argument.
    eps : float
        The scale ε below which it acts like |z|/ε. Positive.
    """

    separable = nonnegative = True
    monotonicity = "magnitude"

    def __init__(self, z: Any = None, *, eps: Any) -> None:
        self.eps = positive(eps, "LogSum's eps")
        self.weak_convexity = 1 / self.eps / self.eps
        super().__init__(z)

    def value(self, z: Array) -> float:
        return float(np.log1p(np.abs(z) / self.eps).sum())

    def difference(self, a: Array, b: Array) -> float:
        a, b = np.abs(a), np.abs(b)
        return float(np.copysign(np.log1p(np.abs(a - b) / (self.eps + np.minimum(a, b))), a - b).sum())

    def subgradient(self, z: Array) -> Array:
        return np.sign(z) / (self.eps + np.abs(z))

    def convex_part(self) -> tuple[float, Atom]:
        return 1 / self.eps, _NORM1

    def hessian(self, z: Array) -> Matrix:
        return diagonal(np.ravel(-1 / (self.eps + np.abs(z)) ** 2))

    def concave_gradient(self, z: Array) -> Array:
        return z / (-self.eps * (self.eps + np.abs(z)))

    def prox(self, v: Array, gamma: Any) -> Array:
        # The minimiser is zero or the larger root of (t - z)(z + ε) = γ. With no root, zero wins the test.
        t = np.abs(v)
        reach = t + self.eps
        root = np.maximum(t - 2 * gamma / (reach + np.sqrt(np.maximum(reach * reach - 4 * gamma, 0.0))), 0.0)
        return np.copysign(root * (gamma * np.log1p(root / self.eps) < root * (t - root / 2)), v)


class Norm0(Atom):
    """The number of entries that are not zero. It is not weakly convex, so it is outside the guarantee."""

    weak_convexity = math.inf
    separable = nonnegative = True
    monotonicity = "magnitude"

    def value(self, z: Array) -> float:
        return float(np.count_nonzero(z))

    def prox(self, v: Array, gamma: Any) -> Array:
        return np.where(v * v <= 2 * gamma, 0.0, v)


class Sparse(Set):
    """The arrays with at most k entries that are not zero. The set is outside the guarantee.

    Parameters
    ----------
    z : expression, optional
        The argument.
    k : int
        The most entries that may be nonzero.
    """

    weak_convexity = math.inf
    scalar_settings = True

    def __init__(self, z: Any = None, *, k: Any) -> None:
        self.k = count(k, "Sparse's k")
        super().__init__(z)

    def prox(self, v: Array, gamma: Any) -> Array:
        out, dropped = v.copy(), v.size - self.k
        if dropped > 0:
            out.flat[np.argpartition(np.abs(v).ravel(), dropped - 1)[:dropped]] = 0.0
        return out
