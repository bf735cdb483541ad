"""The expression graph: its base class, its leaves, and how Python's operators reach the builders."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from apsmodel.errors import ModelError
from apsmodel.language.data import as_array, first_bad_entry
from apsmodel.language.interop import adopt_libraries
from apsmodel.linear import Array, Matrix

# What an expression is as a function of the variables. A node's degree follows from its arguments'.
CONSTANT, AFFINE, SMOOTH, NONSMOOTH = range(4)

# NumPy function or Python operator -> the builder of its node. `numpy_api` and `printing` fill it.
BUILDERS: dict[Any, Callable[..., Any]] = {}

Shape = tuple[int, ...]
_serial = itertools.count()


class UntraceableError(ModelError, TypeError):
    """Something was asked of an expression that only a number can answer."""


def build(function: Any, *args: Any, **kwargs: Any) -> Any:
    """Apply a NumPy function to expressions, or put that off while the variable is not yet known."""
    builder = BUILDERS.get(function)
    if builder is None:
        name = getattr(function, "__name__", function)
        raise UntraceableError(
            f"{name} cannot be applied to an expression. Use it inside a function given to Residual or "
            "Smooth, which is then differentiated by finite differences."
        )
    for arg in args:
        if arg.pending if isinstance(arg, Expr) else type(arg) in (list, tuple) and _any_pending(arg):
            return Deferred(function, args, kwargs)
    return builder(*args, **kwargs)


def _any_pending(items: Iterable[Any]) -> bool:
    return any(isinstance(item, Expr) and item.pending for item in items)


def _forward(function: Any) -> Callable[..., Any]:
    def method(self: Expr, *args: Any, **kwargs: Any) -> Any:
        return build(function, self, *args, **kwargs)

    return method


def _operator(function: Any, reflected: bool = False) -> Callable[[Any, Any], Any]:
    def method(self: Expr, other: Any) -> Any:
        # Long formulas spend their tracing time here, so the usual case skips `build`.
        if self.pending or type(other) in (list, tuple) or (isinstance(other, Expr) and other.pending):
            return build(function, other, self) if reflected else build(function, self, other)
        return BUILDERS[function](other, self) if reflected else BUILDERS[function](self, other)

    return method


class Expr:
    """A function of a problem's variables. Arithmetic and NumPy functions on it give new expressions.

    Attributes
    ----------
    shape : tuple of int
        The shape of its value.
    """

    args: tuple[Expr, ...] = ()
    shape: Shape = ()
    degree: int = CONSTANT
    pending: bool = False  # it applies to "the problem's only variable", which is not known yet

    # These make SciPy's sparse matrices and pandas hand an operation over to the expression.
    __array_priority__ = 1000.0
    __pandas_priority__ = 5000

    def evaluate(self, *values: Any) -> Any:
        """The node's value from its arguments' values."""
        raise NotImplementedError

    def push(self, values: Sequence[Any], out: Any, jacobians: Sequence[Matrix | None]) -> Matrix:
        """The Jacobian of the flattened value, from the arguments' (None for a constant)."""
        raise NotImplementedError

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        """The gradient of ``sum(cotangent * self)`` in argument i, in that argument's shape."""
        raise NotImplementedError

    def rebuilt(self, args: Sequence[Expr]) -> Expr:
        """The same operation on other arguments of the same shapes and degrees."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, args=tuple(args))
        return twin

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def T(self) -> Expr:
        """The transpose."""
        return build(np.transpose, self)

    def reshape(self, *shape: Any, order: str = "C") -> Expr:
        """The same entries in another shape."""
        return build(np.reshape, self, shape[0] if len(shape) == 1 else shape, order=order)

    def transpose(self, *axes: Any) -> Expr:
        """The same entries with the axes permuted."""
        return build(np.transpose, self, (axes[0] if len(axes) == 1 else axes) or None)

    def copy(self) -> Expr:
        """Expressions never change, so this is the expression itself."""
        return self

    sum, mean, prod, cumsum = map(_forward, (np.sum, np.mean, np.prod, np.cumsum))
    max, min, clip, dot = map(_forward, (np.max, np.min, np.clip, np.dot))
    var, std, trace, diagonal = map(_forward, (np.var, np.std, np.trace, np.diagonal))
    ravel, flatten, squeeze = map(_forward, (np.ravel, np.ravel, np.squeeze))

    __add__, __radd__ = _operator(np.add), _operator(np.add, True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, True)
    __mul__, __rmul__ = _operator(np.multiply), _operator(np.multiply, True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, True)
    __pow__, __rpow__ = _operator(np.power), _operator(np.power, True)
    __matmul__, __rmatmul__ = _operator(np.matmul), _operator(np.matmul, True)
    __neg__, __pos__, __abs__ = _forward(np.negative), _forward(np.positive), _forward(np.absolute)
    __le__, __lt__ = _forward(np.less_equal), _forward(np.less)
    __ge__, __gt__ = _forward(np.greater_equal), _forward(np.greater)
    __eq__, __ne__ = _forward(np.equal), _forward(np.not_equal)
    __getitem__ = _forward(operator.getitem)
    __hash__ = object.__hash__

    def __len__(self) -> int:
        if self.pending or not self.shape:
            raise UntraceableError("This expression has no length: it is a scalar, or has no variable yet.")
        return self.shape[0]

    def __iter__(self) -> Iterator[Expr]:
        return (self[i] for i in range(len(self)))

    def _needs_number(self, *_: Any) -> NoReturn:
        raise UntraceableError(
            "An expression has no value until the problem is solved, so it cannot be tested, assigned to or "
            "turned into a number. Use NumPy's functions (np.exp, np.maximum) in place of math's and if."
        )

    __bool__ = __float__ = __int__ = __setitem__ = _needs_number

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if "out" in kwargs:
            raise UntraceableError("An array cannot be filled in place with an expression: write a = a + b.")
        return build(ufunc if method == "__call__" else (ufunc, method), *inputs, **kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return build(function, *args, **kwargs)

    def __repr__(self) -> str:
        return BUILDERS[repr](self)

    def value(self, z: Any) -> Any:
        """The value at z of an expression in one unknown, such as ``0.1 * Norm1()``."""
        return BUILDERS["value"](self, z)

    def prox(self, v: Any, gamma: Any) -> Array:
        """The exact proximal map at v of an expression in one unknown, such as ``0.1 * Norm1()``."""
        return BUILDERS["prox"](self, v, gamma)


class Variable(Expr):
    """An unknown: a real scalar, vector or matrix.

    Parameters
    ----------
    shape : int or tuple of int, default ()
        Its shape.
    name : str, optional
        What explanations, errors and results call it.
    """

    degree = AFFINE

    def __init__(self, shape: int | Sequence[int] = (), name: str | None = None) -> None:
        sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
        if not all(isinstance(k, int | np.integer) and k > 0 for k in sizes):
            raise ModelError(f"A Variable's shape is a positive integer or a tuple of them, not {shape!r}.")
        self.shape = tuple(int(k) for k in sizes)
        self.name = name
        self.serial = next(_serial)
        adopt_libraries()


class Constant(Expr):
    """Fixed data: an array, or a sparse matrix or operator that is one side of a product."""

    name: str | None = None

    def __init__(self, data: Matrix, source: Any = None) -> None:
        self.data, self.shape = data, data.shape
        self.source = source  # the user's own object, by which its name is found

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"source": None}

    def evaluate(self, *values: Any) -> Any:
        return self.data


class Parameter(Expr):
    """Data whose `value` can be set between solves, without analysing the problem again.

    Parameters
    ----------
    value : array_like
        The first value. It fixes the shape.
    name : str, optional
        What explanations and errors call it.
    """

    def __init__(self, value: Any, name: str | None = None) -> None:
        self.name = name
        self.shape = as_array(value, self._called).shape
        self.value = value

    @property
    def _called(self) -> str:
        return f"Parameter {self.name}" if self.name else "The Parameter"

    @property  # type: ignore[override]
    def value(self) -> Any:
        """The current value."""
        return self._value[()]

    @value.setter
    def value(self, value: Any) -> None:
        array = as_array(value, self._called)
        if array.shape != self.shape:
            raise ModelError(f"{self._called} has shape {self.shape}, and the new value has {array.shape}.")
        if np.isnan(array).any():
            raise ModelError(f"{self._called} has {first_bad_entry(array)}.")
        self._value: Array = array.copy()

    def evaluate(self, *values: Any) -> Any:
        return self.value


class Deferred(Expr):
    """An operation that waits for the problem's only variable, whose shape comes from the start."""

    pending, degree = True, NONSMOOTH

    def __init__(self, operation: Any, inputs: Sequence[Any], options: dict[str, Any]) -> None:
        self.operation, self.inputs, self.options = operation, tuple(inputs), options
        groups = [item if type(item) in (list, tuple) else [item] for item in inputs]
        self.args = tuple(item for group in groups for item in group if isinstance(item, Expr))

    def rebuilt(self, args: Sequence[Expr]) -> Expr:
        fresh = iter(args)

        def swap(item: Any) -> Any:
            return next(fresh) if isinstance(item, Expr) else item

        inputs = [type(i)(map(swap, i)) if type(i) in (list, tuple) else swap(i) for i in self.inputs]
        return build(self.operation, *inputs, **self.options)


class OnlyVariable(Expr):
    """Stands for the problem's only variable."""

    pending, degree = True, AFFINE


class Comparison(Expr):
    """A constraint: its two arguments compared by `relation`, one of ``<=``, ``>=`` and ``==``."""

    degree = NONSMOOTH

    def __init__(self, left: Expr, relation: str, right: Expr, shape: Shape) -> None:
        self.args, self.relation, self.shape = (left, right), relation, shape

    def __bool__(self) -> NoReturn:
        raise UntraceableError(
            "A comparison of expressions is a constraint, and is neither true nor false. Write a <= x <= b "
            "as two constraints, and use np.maximum or np.minimum in place of if, max and min."
        )


def walk(roots: Iterable[Expr]) -> list[Expr]:
    """Every node under the roots, once, arguments first. It does not recurse, so depth is no limit."""
    order: list[Expr] = []
    seen: set[int] = set()
    stack: list[tuple[Any, Iterator[Expr]]] = [(None, iter(roots))]
    while stack:
        node, remaining = stack[-1]
        for arg in remaining:
            if id(arg) not in seen:
                seen.add(id(arg))
                stack.append((arg, iter(arg.args)))
                break
        else:
            order.append(node)
            stack.pop()
    return order[:-1]


def evaluate(roots: Sequence[Expr], values: Mapping[Any, Any]) -> list[Any]:
    """The roots' values, given the variables'. For repeated use, compile a `Program`."""
    known = {id(leaf): value for leaf, value in values.items()}
    with np.errstate(all="ignore"):
        for node in walk(roots):
            if id(node) not in known:
                known[id(node)] = node.evaluate(*[known[id(arg)] for arg in node.args])
    return [known[id(root)] for root in roots]


def substitute(roots: Sequence[Expr], replacements: Mapping[int, Expr]) -> list[Expr]:
    """The roots with the nodes of these ids replaced by others of the same shape."""
    new = dict(replacements)
    for node in walk(roots):
        if id(node) not in new and any(id(arg) in new for arg in node.args):
            new[id(node)] = node.rebuilt([new.get(id(arg), arg) for arg in node.args])
    return [new.get(id(root), root) for root in roots]
