"""Nodes that call the user's function, with the user's derivatives or with finite differences."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.errors import ModelError
from apsmodel.language.data import ComplexError, as_array, as_matrix
from apsmodel.language.differences import Differences, TooLargeError
from apsmodel.language.expression import NONSMOOTH, SMOOTH, Expr, Shape, evaluate
from apsmodel.language.nodes import Jacobians, as_expr, holds_expressions
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix

_REMEMBERED = 1_000_000  # about how many numbers a node keeps, of its values and of its derivatives
_ROUNDING = 1e-14  # a point this far past a bound, as a share of its size, is on it


def name_of(function: Any) -> str:
    """What to call the user's function in a message."""
    function = getattr(function, "func", function)
    name = getattr(function, "__name__", type(function).__name__)
    return {"<lambda>": "the lambda", "Formula": "the SymPy expression"}.get(name, name)


def call(function: Callable[..., Any], values: Sequence[Any]) -> Array:
    """The function at copies of the values, so that it cannot change them, as a fresh float64 array."""
    result = function(*[value.copy() for value in values])
    if type(result) in (float, np.float64) or (
        type(result) is np.ndarray and result.dtype == float and result.size
    ):
        return np.array(result)
    if result is None:
        raise ModelError(f"{name_of(function)} returned None, where numbers are needed. Is a return missing?")
    if holds_expressions(result):  # it used an atom or a Parameter
        result = as_expr(result)
        if result.degree:
            raise ModelError(
                f"{name_of(function)} returns an expression in a Variable that is not its argument. Pass "
                "every variable in, as in Residual(c)(u, v)."
            )
        result = evaluate([result], {})[0]
    return np.array(as_array(result, f"The result of {name_of(function)}"))


def _outside_domain(error: Exception) -> bool:
    """Whether this is how Python's own arithmetic, or a factorisation, says what NumPy says with NaN."""
    silent = ArithmeticError | ComplexError | np.linalg.LinAlgError
    return isinstance(error, silent) or str(error).startswith(("math domain error", "expected a "))


def nearby(value: Any, distance: float, limits: Any = None) -> Any:
    """A point with no special pattern: each entry moves by about this share of its size, or of 1 if 0.

    An entry that would pass one of the `limits`, a lower and an upper bound, moves the other way.
    """
    value = np.asarray(value)
    pattern = 1.5 + np.sin(np.arange(1.0, value.size + 1) ** 2).reshape(value.shape)
    move = distance * pattern * (value + (value == 0))
    if limits is None:
        return (value + move)[()]
    lower, upper = limits
    move = np.clip(move, (lower - upper) * pattern / 6, (upper - lower) * pattern / 6)
    return np.clip(np.where((value + move < lower) | (value + move > upper), -move, move) + value, *limits)[
        ()
    ]


class _Confinement(threading.local):
    lifted = False


_CONFINEMENT = _Confinement()


@contextlib.contextmanager
def unconfined() -> Iterator[None]:
    """Call the user's functions outside their bounds too, for a point that the user asks about."""
    before, _CONFINEMENT.lifted = _CONFINEMENT.lifted, True
    try:
        yield
    finally:
        _CONFINEMENT.lifted = before


class Recent:
    """The results at the last few points."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.results: dict[Any, Any] = {}

    def get(self, values: Sequence[Any], compute: Callable[[], Any]) -> Any:
        """The result at these values, which is computed only if it is not remembered."""
        if not self.capacity:
            return compute()
        key = b"".join([value.tobytes() for value in values])
        result = self.results.pop(key) if key in self.results else compute()
        self.results[key] = result
        if len(self.results) > self.capacity:
            del self.results[next(iter(self.results))]
        return result


class Opaque(Expr):
    """A smooth function of the user's. `derivative` is their jac or grad, and None means finite differences.

    Parameters
    ----------
    start : sequence of arrays
        The arguments at the start.
    reason : str
        Why the function was not traced, as a clause.
    limits : sequence, optional
        For each argument, None or its lower and upper bounds. The function is not called outside them: there
        the node continues it along its tangent.
    pattern : sparse array, optional
        The entries of the Jacobian in the first argument that may be nonzero.
    """

    bend_known = False
    place = ""  # for one call inside a function, where the user wrote it

    def __init__(
        self,
        function: Callable[..., Any],
        args: Sequence[Expr],
        start: Sequence[Any],
        shape: Shape,
        derivative: Callable[..., Any] | None = None,
        reason: str = "",
        limits: Sequence[Any] = (),
        pattern: Any = None,
    ) -> None:
        self.function, self.args, self.shape = function, tuple(args), shape
        self.derivative, self.reason = derivative, reason
        self.degree = max(SMOOTH, *(arg.degree for arg in args))
        self.limits = list(limits) or [None] * len(args)
        # The node's copies share what follows, so it is changed only in place.
        self._differences = [
            Differences(np.ravel(value), *map(np.ravel, sides or ()), pattern=None if i else pattern)  # type: ignore[misc]
            for i, (value, sides) in enumerate(zip(start, self.limits, strict=True))
        ]
        n = sum(arg.size for arg in args)
        remembers = not hasattr(function, "draw")  # the loss of a stream is another at each batch
        self._values = Recent(remembers * min(256, 2 + _REMEMBERED // (n + self.size)))
        self._slopes = Recent(remembers * min(16, 1 + _REMEMBERED // (n * self.size)))

    def forget(self) -> None:
        """Drop what is known of the function, whose data may have changed."""
        self._values.results.clear()
        self._slopes.results.clear()
        self._differences[:] = [differences.afresh() for differences in self._differences]

    def remember(self, values: Sequence[Any], result: Array) -> None:
        """Keep the result of a call that has been made already."""
        self._values.get(values, lambda: result.reshape(self.shape)[()])

    def inside(self, values: Sequence[Any]) -> Sequence[Any]:
        """The nearest point within the limits, which is `values` itself if that is within them."""
        if _CONFINEMENT.lifted or not any(
            sides and ((value < sides[0]).any() or (value > sides[1]).any())
            for value, sides in zip(values, self.limits, strict=True)
        ):
            return values
        return [np.clip(v, *sides) if sides else v for v, sides in zip(values, self.limits, strict=True)]

    def evaluate(self, *values: Any) -> Any:
        nearest = self.inside(values)
        result = self._values.get(nearest, lambda: self._called(nearest))
        for i, (value, edge) in enumerate(zip(values, nearest, strict=True)) if nearest is not values else ():
            if not np.allclose(value, edge, rtol=_ROUNDING, atol=_ROUNDING * np.abs(edge).max()):
                result = result + (self.local(nearest, None, i) @ np.ravel(value - edge)).reshape(self.shape)
        return result

    def _called(self, values: Sequence[Any]) -> Any:
        try:
            result = call(self.function, values)
        except (ArithmeticError, ValueError) as error:
            if not _outside_domain(error):
                raise
            return np.full(self.shape, np.nan)[()]
        if result.shape != self.shape and not (result.size == 1 == self.size):
            if result.size == 1 and not np.isfinite(result).all():  # one inf or NaN stands for all
                return np.full(self.shape, result.item())
            raise ModelError(
                f"{name_of(self.function)} returned shape {self.shape} at the start and {result.shape} "
                "later. It must return the same shape at every point."
            )
        return result.reshape(self.shape)[()]

    def push(self, values: Sequence[Any], out: Any, jacobians: Jacobians) -> Matrix:
        parts = [(i, J) for i, J in enumerate(jacobians) if J is not None]
        return linear.add([linear.product(self.local(values, out, i), J) for i, J in parts])

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        return linear.rmatvec(self.local(values, out, i), cotangent.ravel()).reshape(self.args[i].shape)

    def local(self, values: Sequence[Any], out: Any, i: int) -> Matrix:
        """The Jacobian of the flat result in flat argument i. `out` is the result, or None."""
        nearest = self.inside(values)
        known = self._slopes.get(nearest, dict)
        if i not in known:
            if self.derivative is None:
                known[i] = self._differenced(nearest, out if nearest is values else None, i)
            else:
                known.update(enumerate(self._given(nearest)))
        return known[i]

    def _given(self, values: Sequence[Any]) -> list[Matrix]:
        """The user's derivative, as one matrix for each argument."""
        assert self.derivative is not None
        result, sizes = self.derivative(*[value.copy() for value in values]), [arg.size for arg in self.args]
        if len(values) == 1 or (isinstance(result, tuple) and len(result) == len(values)):
            return list(map(self._checked, result if len(values) > 1 else [result], sizes))
        ends = np.cumsum([0, *sizes])
        J = self._checked(result, ends[-1])
        return [
            linear.product(J, sp.eye_array(ends[-1], size, k=-end, format="csr"))
            for size, end in zip(sizes, ends, strict=False)
        ]

    def _checked(self, result: Any, n: int) -> Matrix:
        kind = "Jacobian" if self.shape else "gradient"
        J = as_matrix(result, f"The {kind} of {name_of(self.function)}")
        m = self.size
        if isinstance(J, np.ndarray) and J.size == m * n and (min(m, n) == 1 or J.ndim > 2):
            J = J.reshape(m, n)
        if J.shape != (m, n):
            hint = " It looks transposed." if J.shape == (n, m) else ""
            raise ModelError(
                f"The {kind} given for {name_of(self.function)} has shape {J.shape}. It needs {(m, n)}: "
                f"one row for each result, and one column for each unknown.{hint}"
            )
        return J if isinstance(J, linear.Operator) else J.copy()  # the user may refill one buffer

    def _line(self, values: Sequence[Any], out: Any, i: int) -> tuple[Callable[[Array], Array], Array, Array]:
        """The flat result as a function of flat argument i, that argument, and the result there."""
        here = np.ravel(self.evaluate(*values) if out is None else out)
        finite = np.isfinite(here)
        whole, shape = finite.all(), self.args[i].shape

        def moved(x: Array) -> Array:
            result = self._called(self.inside([*values[:i], x.reshape(shape)[()], *values[i + 1 :]])).ravel()
            return result if whole else np.where(finite, result, 0.0)

        return moved, np.ravel(values[i]), here if whole else np.where(finite, here, 0.0)

    def _differenced(self, values: Sequence[Any], out: Any, i: int) -> Matrix:
        try:
            return self._differences[i].jacobian(*self._line(values, out, i))
        except TooLargeError as cost:
            remedy = (
                "jac= as a sparse matrix or LinearOperator"
                if self.shape
                else "its gradient as Smooth(g, grad=...)"
            )
            raise ModelError(
                f"Finite differences of {name_of(self.function)} need {cost}. Give {remedy}, or write the "
                f"function so that it can be traced: {self.reason}."
            ) from None


class Declared(Opaque):
    """A nonsmooth scalar function of the user's, known by its `prox` or by a subgradient (`derivative`)."""

    def __init__(
        self,
        function: Callable[..., Any],
        args: Sequence[Expr],
        start: Sequence[Any],
        subgradient: Callable[..., Any] | None = None,
        prox: Callable[..., Any] | None = None,
        limits: Sequence[Any] = (),
    ) -> None:
        super().__init__(function, args, start, (), subgradient, limits=limits)
        self.degree, self.proximal_map = NONSMOOTH, prox
        self.role = "prox" if prox else "black box"
