"""What every atom declares about itself."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from apsmodel import linear
from apsmodel.errors import ModelError
from apsmodel.language.expression import NONSMOOTH, SMOOTH, Expr, OnlyVariable, Shape
from apsmodel.language.nodes import as_expr
from apsmodel.linear import Array, Matrix


@dataclass(frozen=True)
class Piece:
    """One piecewise linear-quadratic function of a flat z, in its dual form.

    With r = matrix @ z - shift, it is the maximum of ``u @ r - curvature / 2 * u @ u`` over
    ``lower <= u <= upper`` and, when `total` is given, ``sum(u) == total``. An infinite bound with no
    curvature and no total makes a constraint: [0, inf) is r <= 0, and (-inf, inf) is r == 0.
    """

    lower: float | Array
    upper: float | Array
    shift: float | Array = 0.0
    curvature: float = 0.0
    total: float | None = None
    matrix: Matrix | None = None


class Atom(Expr):
    """A scalar function whose structure the solver uses. Subclass it to add your own.

    A subclass defines `value`, and whichever of `prox`, `subgradient`, `cvxpy` and `pieces` it can.
    The methods take arrays in the shape of the atom's argument, and must not change them.

    Parameters
    ----------
    z : expression, optional
        The argument. With none, the atom applies to the problem's only variable.

    Attributes
    ----------
    weak_convexity : float
        The least ρ for which value + ρ/2 ‖z‖² is convex: 0 if convex, inf if there is none.
    smooth : bool
        Whether the gradient is Lipschitz. `subgradient` is then the gradient.
    separable : bool
        Whether it is a sum of one function over the entries. `prox` then also takes an array of steps.
    monotonicity : {None, "increasing", "decreasing", "magnitude"}
        How it moves with each entry; "magnitude" is increasing in the entry's absolute value.
    nonnegative : bool
        Whether no value is below zero.
    """

    weak_convexity: float = 0.0
    smooth: bool = False
    separable: bool = False
    monotonicity: str | None = None
    nonnegative: bool = False
    is_set: ClassVar[bool] = False

    def __init__(self, z: Any = None) -> None:
        self._apply(OnlyVariable() if z is None else as_expr(z))

    def _apply(self, z: Expr) -> None:
        self.args, self.pending = (z,), z.pending
        self.degree = z.degree and max(z.degree, SMOOTH if self.smooth else NONSMOOTH)
        if not z.pending:
            self.check_shape(z.shape)

    def check_shape(self, shape: Shape) -> None:
        """Raise `ModelError` if the atom cannot take an argument of this shape."""

    def value(self, z: Array) -> float:
        """The atom at z."""
        raise NotImplementedError

    def difference(self, a: Array, b: Array) -> float:
        """value(a) - value(b), with as little cancellation as the atom can manage."""
        return self.value(a) - self.value(b)

    def subgradient(self, z: Array) -> Array:
        """One subgradient at z."""
        raise ModelError(f"{type(self).__name__} has no subgradient.")

    def prox(self, v: Array, gamma: Any) -> Array:
        """A global minimiser over z of value(z) + ‖z - v‖² / (2 gamma)."""
        raise ModelError(f"{type(self).__name__} has no closed-form prox.")

    def cvxpy(self, z: Any) -> Any:
        """The atom of the CVXPY expression z. A set returns a list of constraints."""
        raise ModelError(f"{type(self).__name__} has no CVXPY form.")

    def pieces(self, shape: Shape) -> Sequence[Piece] | None:
        """The pieces whose sum it is, if it is piecewise linear-quadratic."""
        return None

    def hessian_diagonal(self, z: Array) -> Array | None:
        """For a smooth atom, the diagonal of its Hessian, or of a diagonal matrix above it."""
        return None

    def convex_part(self) -> tuple[float, Atom] | None:
        """For a weakly convex penalty, (w, h) with h convex and value - w h smooth and concave."""
        return None

    def concave_gradient(self, z: Array) -> Array:
        """The gradient of what `convex_part` leaves."""
        raise NotImplementedError

    def offers(self, method: str) -> bool:
        """Whether this atom defines the named optional method, such as "prox" or "cvxpy"."""
        return getattr(type(self), method) is not getattr(Atom, method)

    def settings(self) -> dict[str, Any]:
        """The keyword arguments that the user gave, for printing."""
        return {}

    def current(self) -> Self:
        """The atom at the present values of any `Parameter` among its settings."""
        return self

    def rebuilt(self, args: Sequence[Expr]) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        twin._apply(args[0])
        return twin

    def evaluate(self, *values: Any) -> Any:
        return np.float64(self.value(np.asarray(values[0])))

    def push(self, values: Sequence[Any], out: Any, jacobians: Sequence[Matrix | None]) -> Matrix:
        return linear.product(np.reshape(self.subgradient(np.asarray(values[0])), (1, -1)), jacobians[0])

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        return cotangent * self.subgradient(np.asarray(values[0]))


class Set(Atom):
    """The indicator of a set: 0 inside and inf outside. Its `prox` is the projection."""

    is_set = True
    nonnegative = True

    def violation(self, z: Array) -> float:
        """How far z is outside the set, in the units of z: 0 inside."""
        return float(np.max(np.abs(z - self.prox(z, 1.0))))

    def value(self, z: Array) -> float:
        # A projection, or a conic solver's point, is feasible only to rounding or to a tolerance.
        return 0.0 if self.violation(z) <= 1e-8 * max(1.0, float(np.max(np.abs(z)))) else np.inf
