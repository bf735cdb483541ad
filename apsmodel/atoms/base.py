"""What every atom declares about itself."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import wraps
from types import FunctionType
from typing import Any, ClassVar, NoReturn, Self

import numpy as np
import scipy.sparse as sp

from apsmodel.atoms.settings import argument_name, check_fits, name_arguments, present_value, varies
from apsmodel.errors import ModelError
from apsmodel.language.complexes import as_complex
from apsmodel.language.data import as_array, uncalled
from apsmodel.language.expression import (
    BUILDERS,
    NONSMOOTH,
    SMOOTH,
    Expr,
    OnlyVariable,
    Shape,
    UntraceableError,
    is_complex,
)
from apsmodel.language.nodes import as_expr
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix


@dataclass(frozen=True)
class Piece:
    """One piecewise linear-quadratic function of a flat z, in its dual form.

    With r = matrix @ z - shift, it is the maximum of ``u @ r - curvature / 2 * u @ u`` over
    ``lower <= u <= upper`` and, when `total` is given, ``sum(u) == total``. An infinite bound with no
    curvature and no total makes a constraint: [0, inf) is r <= 0, and (-inf, inf) is r == 0.
    With `run`, each run of that many consecutive rows has the total, as in a sum of maxima. The lower
    bound is then one number, and there is no upper one.
    """

    lower: float | Array
    upper: float | Array
    shift: float | Array = 0.0
    curvature: float = 0.0
    total: float | None = None
    matrix: Matrix | None = None
    run: int | None = None

    def hessian(self, z: Array) -> Matrix:
        """The Hessian at z of a piece with curvature and no total."""
        u = ((z if self.matrix is None else self.matrix @ z) - self.shift) / self.curvature
        D = linear.diagonal(((self.lower < u) & (u <= self.upper)) / self.curvature)
        if self.matrix is None:
            return D
        M = linear.sparse(self.matrix)
        return linear.sparse(M.T @ linear.sparse(D) @ M)


def flat(z: Any) -> Any:
    """The entries of a CVXPY expression as a vector, in NumPy's order."""
    return z if z.ndim == 1 else z.reshape((z.size,), order="C")


_FLOAT = np.dtype(np.float64)
_STEP = np.finfo(float).eps ** (1 / 3)  # balances a central difference's truncation and rounding
_Method = Callable[..., Any]


def _at_present(method: _Method) -> _Method:
    @wraps(method)
    def wrapper(self: Atom, *args: Any, **kwargs: Any) -> Any:
        return method(self.current() if self._live else self, *args, **kwargs)

    return wrapper


def _of_point(method: _Method) -> _Method:
    @wraps(method)
    def wrapper(self: Atom, z: Any) -> Any:
        if type(z) is not np.ndarray or z.dtype != _FLOAT or z.shape != self._accepted:
            if method.__name__ == "value" and is_complex(z) and not isinstance(z, Expr):
                return float(present_value(self.rebuilt([as_complex(z)])))
            z = self._accept(z)
        return method(self.current() if self._live else self, z)

    return wrapper


def _of_point_and_step(method: _Method) -> _Method:
    @wraps(method)
    def wrapper(self: Atom, v: Any, gamma: Any = 1.0) -> Any:
        if type(v) is not np.ndarray or v.dtype != _FLOAT or v.shape != self._accepted:
            if is_complex(v) and not isinstance(v, Expr):
                return Expr.prox(self.rebuilt([OnlyVariable()]), v, gamma)
            v = self._accept(v)
        if not (isinstance(gamma, float) and gamma > 0):
            gamma = self._accept_steps(gamma, v.shape)
        return method(self.current() if self._live else self, v, gamma)

    return wrapper


# Each subclass's methods are wrapped once, so that they see float64 arrays and settings that are numbers.
_WRAPPERS = {
    "prox": _of_point_and_step,
    **dict.fromkeys(["value", "subgradient", "violation", "concave_gradient"], _of_point),
    **dict.fromkeys(["hessian", "hessian_diagonal"], _of_point),
    **dict.fromkeys(["difference", "cvxpy", "pieces", "convex_part", "is_empty"], _at_present),
}


class _AtomType(type):
    """Records the settings of a call, and hands the constructor a number for each `Parameter`."""

    def __call__(cls: Any, *args: Any, **keywords: Any) -> Any:
        given = name_arguments(cls, args, keywords)
        slot = argument_name(cls, given)
        # A user's function is also called with numbers, but those are NumPy's.
        if not cls.is_set and type(z := given.get("z")) in (int, float):
            raise ModelError(
                f"{cls.__name__}({z}) has a number where the expression goes. For a weight, write "
                f"{z} * {cls.__name__}()."
            )
        if slot and is_complex(given[slot]):
            return cls(**given | {slot: OnlyVariable()}).rebuilt([as_complex(given[slot])])
        atom: Any = object.__new__(cls)
        atom._slot, atom._settings = slot, {key: value for key, value in given.items() if key != slot}
        atom._live = tuple(key for key, value in atom._settings.items() if isinstance(value, Expr))
        for key in atom._live:
            if varies(given[key]):
                raise ModelError(
                    f"{cls.__name__}'s {key} depends on a variable. A setting is data or a Parameter: "
                    "move the variable into the atom's argument, or write a comparison such as x <= y."
                )
            given[key] = present_value(given[key])
        atom.__init__(**given)
        if not atom.args:
            raise ModelError(f"{cls.__name__}.__init__ must call super().__init__(z).")
        return atom

    def _needs_brackets(cls, *_: Any) -> NoReturn:
        raise uncalled(cls)

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _needs_brackets
    __truediv__ = __pow__ = __neg__ = _needs_brackets


class Atom(Expr, metaclass=_AtomType):
    """A scalar function whose structure the solver uses. Subclass it to add your own.

    A subclass defines `value`, and any of `prox`, `subgradient`, `hessian`, `cvxpy` and `pieces` that it can.
    The methods take arrays in the shape of the atom's argument, and must not change them.
    A constructor takes the argument first, as ``z=None``, stores its settings, and then calls
    ``super().__init__(z)``. A setting given as a `Parameter` reaches it as numbers.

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

    _slot: str | None  # the constructor's name for the argument, if one was given
    _settings: dict[str, Any]
    _live: tuple[str, ...] = ()  # the settings that hold a Parameter
    _present: Any = None  # the last answer of `current`
    _accepted: Shape | None = None  # the last shape that passed `check_shape`

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name, wrap in _WRAPPERS.items():
            if isinstance(vars(cls).get(name), FunctionType):
                setattr(cls, name, wrap(vars(cls)[name]))

    def __init__(self, z: Any = None) -> None:
        self._apply(OnlyVariable() if z is None else as_expr(z))

    def _apply(self, z: Expr) -> None:
        self.args, self.pending, self._present = (z,), z.pending, None
        self.degree = z.degree and max(z.degree, SMOOTH if self.smooth else NONSMOOTH)
        if not z.pending:
            self.check_shape(z.shape)

    def _accept(self, z: Any) -> Array:
        name = type(self).__name__
        if isinstance(z, Expr):
            raise UntraceableError(
                f"The methods of {name} take numbers. For an expression z, write {name}(z)."
            )
        z = as_array(z, f"The point given to {name}")
        self.check_shape(z.shape)
        self._accepted = z.shape
        return z

    def _accept_steps(self, gamma: Any, shape: Shape) -> Any:
        steps = as_array(gamma, "The step gamma")
        if not steps.min() > 0:
            raise ModelError(f"The step gamma must be positive, not {steps.min():g}.")
        if steps.size == 1:
            return steps.item()
        if not self.separable:
            raise ModelError(f"{type(self).__name__} is not separable, so its step gamma must be one number.")
        if steps.shape != shape:
            check_fits(steps, shape, "The step gamma")
        return steps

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

    def hessian(self, z: Array) -> Matrix:
        """The Hessian in the flat z: an array or a sparse matrix. At a kink, that of the active branch.

        The default reads it from `pieces`. Failing that, it differences the gradient of a smooth atom.
        """
        z = np.asarray(z, float)
        pieces = self.pieces(z.shape)
        if pieces is not None and not any(piece.curvature and piece.total is not None for piece in pieces):
            parts = [piece.hessian(z.ravel()) for piece in pieces if piece.curvature]
            return linear.add(parts) if parts else linear.diagonal(np.zeros(z.size))
        if not self.smooth:
            return linear.diagonal(np.zeros(z.size))
        # An entry near zero says nothing of its own scale, so the largest sets a floor under the step.
        steps = _STEP * np.maximum(np.abs(z), 1e-3 * min(np.abs(z).max() or 1.0, 1.0))

        def change(step: Array) -> Array:
            return np.ravel(self.subgradient(z + step) - self.subgradient(z - step)) / 2

        def product(v: Array) -> Array:
            length = np.abs(v / steps.ravel()).max() or 1.0
            return length * change(v.reshape(z.shape) / length)

        if self.separable:
            return linear.diagonal(change(steps) / steps.ravel())
        return linear.Operator((z.size, z.size), product, product)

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
        return dict(self._settings)

    def current(self) -> Self:
        """The atom at the present values of any `Parameter` among its settings."""
        if not self._live:
            return self
        values, last = {key: present_value(self._settings[key]) for key in self._live}, self._present
        if last is None or not all(np.array_equal(values[key], last._settings[key]) for key in values):
            argument = {self._slot: self.args[0]} if self._slot else {}
            self._present = type(self)(**argument, **self._settings | values).rebuilt(self.args)
        return self._present

    def rebuilt(self, args: Sequence[Expr]) -> Self:
        if args[0].is_complex:
            return BUILDERS[Atom](self, args[0])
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

    def bend(self, values: Sequence[Any], out: Any, cotangent: Any) -> dict[tuple[int, int], Matrix]:
        H = self.hessian(np.asarray(values[0]))
        if not (self.smooth or self.offers("hessian") or linear.sparse(H).data.any()):
            return {}
        if not isinstance(H, linear.Selection | linear.Operator):
            H = linear.sparse(H) if sp.issparse(H) else np.reshape(H, (self.args[0].size,) * 2)
        return {(0, 0): linear.scale_rows(cotangent, H)}

    @property
    def bend_known(self) -> bool:  # type: ignore[override]
        """Whether `hessian` is the atom's own, and not a zero in its place."""
        return self.smooth or self.offers("hessian") or self.offers("pieces")


class Set(Atom):
    """The indicator of a set: 0 inside and inf outside. Its `prox` is the projection."""

    is_set = True
    nonnegative = True
    scalar_settings: ClassVar[bool] = False  # if so, an array in first place is the argument

    def is_empty(self) -> bool:
        """Whether the settings leave no point in the set."""
        return False

    def violation(self, z: Array) -> float:
        """How far z is outside the set, in the units of z: 0 inside."""
        return float(np.max(np.abs(z - self.prox(z, 1.0))))

    def value(self, z: Array) -> float:
        # A projection, or a conic solver's point, is feasible only to rounding or to a tolerance.
        violation = self.violation(z)
        return 0.0 if violation <= 1e-8 or violation <= 1e-8 * np.abs(z).max() < np.inf else np.inf
