"""The expression graph: its base class, its leaves, and how Python's operators reach the builders."""

from __future__ import annotations

import dis
import inspect
import itertools
import math
import operator
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from apsmodel.errors import ModelError
from apsmodel.language.data import as_array, first_bad_entry
from apsmodel.language.interop import adopt_libraries, copies_bytes, failing_call
from apsmodel.linalg.linear import Array, Matrix, identity

# What an expression is as a function of the variables. A node's degree follows from its arguments'.
CONSTANT, AFFINE, SMOOTH, NONSMOOTH = range(4)

# NumPy function or Python operator -> the builder of its node. `builds` fills it.
BUILDERS: dict[Any, Callable[..., Any]] = {}

Shape = tuple[int, ...]
_serial = itertools.count()
MAX_SIZE = 200_000_000  # the most entries in a variable, or in a result larger than its operands


class UntraceableError(ModelError, TypeError):
    """Something was asked of an expression that only a number can answer."""


class ShapeError(ModelError):
    """Shapes that do not fit."""


class _Tracing(threading.local):
    """What this thread's current trace has met."""

    active = False
    recording: Any = None  # what answers an ``if``, and makes the calls that have no rule
    refusal: str | None = None  # kept here too, because the user's function may catch the error
    additions = math.inf  # how many more it may make


TRACING = _Tracing()


def refuse(message: str) -> NoReturn:
    """Raise `UntraceableError`, and spoil the current trace even if the error is caught."""
    TRACING.refusal = message
    raise UntraceableError(message)


def _check_caller() -> None:
    """In algebra, refuse a library's call that would otherwise end in an error of its own."""
    if name := copies_bytes() or (not TRACING.active and failing_call()):
        refuse(
            f"{name} cannot be applied to an expression in algebra. Call it inside a function, such as the "
            "objective itself or Residual(lambda x: ...), where it is traced or differenced."
        )


def builds(*functions: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Register the decorated function as the builder of these NumPy functions."""

    def register(builder: Callable[..., Any]) -> Callable[..., Any]:
        BUILDERS.update(dict.fromkeys(functions, builder))
        return builder

    return register


def build(function: Any, *args: Any, **kwargs: Any) -> Any:
    """Apply a NumPy function to expressions, or put that off while the variable is not yet known."""
    if function not in BUILDERS:
        BUILDERS["load"]()  # its library's rules may not have been needed yet
    builder: Any = BUILDERS.get(function)
    if builder is None and TRACING.recording is not None and callable(function):
        return TRACING.recording.call(function, args, kwargs)
    if builder is None:
        refuse(f"{operation_name(function)} cannot be applied to an expression. {DIFFERENCE_IT}")
    for arg in args:
        if arg.pending if isinstance(arg, Expr) else type(arg) in (list, tuple) and _any_pending(arg):
            return Deferred(function, args, kwargs)
    if kwargs:
        kwargs = _without_defaults(kwargs)
    if is_complex(args) or (kwargs and is_complex(list(kwargs.values()))):
        builder = BUILDERS["complex"](function)
    try:
        return builder(*args, **kwargs)
    except UntraceableError as error:
        TRACING.refusal = str(error)
        raise
    except ModelError:
        raise
    except ValueError as error:  # a rule lets the library itself find fault with the arguments
        shape = next((f" of shape {arg.shape}" for arg in args if isinstance(arg, Expr)), "")
        raise ShapeError(f"{operation_name(function)} of an expression{shape}: {error}") from error
    except TypeError:
        try:
            inspect.signature(builder).bind(*args, **kwargs)
        except TypeError:
            given = ", ".join(f"{key}=" for key in kwargs) or "these arguments"
            refuse(f"{operation_name(function)} of an expression does not take {given}. {DIFFERENCE_IT}")
        raise


DIFFERENCE_IT = "Use it inside a function given to Residual or Smooth, which then gets finite differences."


def operation_name(function: Any) -> str:
    """The name of a NumPy function, or of a ufunc's method given as (ufunc, method)."""
    return f"{function[0].__name__}.{function[1]}" if isinstance(function, tuple) else function.__name__


def _without_defaults(options: dict[str, Any]) -> dict[str, Any]:
    """NumPy's options, less those that ask for what every expression gives anyway."""
    return {
        key: value
        for key, value in options.items()
        if not ((key == "out" and value is None) or (key == "dtype" and np.dtype(value) == np.float64))
    }


def _any_pending(items: Iterable[Any]) -> bool:
    return any(isinstance(item, Expr) and item.pending for item in items)


def is_complex(value: Any) -> bool:
    """Whether this is a complex expression, number, array or operator, or a list with one inside."""
    if isinstance(value, Expr):
        return value.is_complex
    if type(value) in (list, tuple):
        return any(map(is_complex, value))
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    return kind == "c" or type(value) is complex or (kind == "O" and is_complex(list(np.ravel(value))))


def _outranks(other: Any) -> bool:
    """Whether this operand is one of the tracer's own arrays, which handle expressions themselves."""
    return getattr(type(other), "outranks_expressions", False)


class Holder(np.ndarray):
    """An array whose entries may stand for those of expressions."""

    outranks_expressions, __array_priority__, __pandas_priority__ = True, 2000.0, 6000

    def read(self) -> Any:
        """One expression or, if the entries are all numbers, a plain array."""
        raise NotImplementedError


def _forward(function: Any) -> Callable[..., Any]:
    def method(self: Expr, *args: Any, **kwargs: Any) -> Any:
        return build(function, self, *args, **kwargs)

    return method


def _reflected(function: Any) -> Callable[[Any, Any], Any]:
    return lambda self, other: build(function, other, self)


def _operator(function: Any, reflected: bool = False) -> Callable[[Any, Any], Any]:
    def method(self: Expr, other: Any) -> Any:
        # Long formulas spend their tracing time here, so the usual case skips `build`.
        kind = type(other)
        plain = kind is float or kind is int
        plain = plain or (isinstance(other, Expr) and not (other.pending or other.is_complex))
        if self.pending or self.is_complex or not plain:
            if _outranks(other):
                return NotImplemented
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
    is_complex: bool = False
    alias: Expr | None = None  # what is printed in its place, where the user's call became several nodes
    is_linear: bool = False  # it is affine in those of its arguments that are not constant
    is_product: bool = False  # it is the matrix product of its arguments
    bend_known: bool = True  # False where `bend` leaves out second derivatives that cannot be had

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

    def local(self, values: Sequence[Any], out: Any, i: int) -> Matrix:
        """The Jacobian of the flattened value in flat argument i alone."""
        own = identity(self.args[i].size)
        return self.push(values, out, [own if j == i else None for j in range(len(values))])

    def bend(self, values: Sequence[Any], out: Any, cotangent: Any) -> dict[tuple[int, int], Matrix]:
        """The blocks (i, j), i <= j, of the Hessian of ``sum(cotangent * self)`` in the flat arguments.

        Zero blocks and those of constant arguments are left out, so a piecewise linear node has none.
        """
        return {}

    def squared(self) -> Expr | None:
        """For a magnitude, its square written without the kink."""
        return None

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
        adopt_libraries()  # PyLops asks this first, and may have been imported after the variable was made
        return len(self.shape)

    @property
    def T(self) -> Expr:
        """The transpose."""
        return build(np.transpose, self)

    @property
    def real(self) -> Expr:
        """The real part."""
        return build(np.real, self)

    @property
    def imag(self) -> Expr:
        """The imaginary part."""
        return build(np.imag, self)

    @property
    def flat(self) -> Expr:
        """The entries as a vector."""
        return build(np.ravel, self)

    def astype(self, dtype: Any, copy: bool = True) -> Expr:
        """The expression itself, for float64, and a mask as zeros and ones."""
        if (isinstance(self, Comparison) or getattr(self, "logical", False)) and np.dtype(
            dtype
        ).kind in "iuf":
            return build(np.where, self, 1.0, 0.0)
        if np.dtype(dtype) == np.complex128:
            return build(np.add, self, 0j)
        if np.dtype(dtype) != np.float64:
            refuse(f"An expression is float64, and cannot be converted to {np.dtype(dtype)}.")
        return self

    def tolist(self) -> Any:
        """The entries as nested lists of scalar expressions."""
        return [row.tolist() for row in self] if self.shape or self.pending else self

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
    cumprod = _forward(np.cumprod)
    var, std, trace, diagonal = map(_forward, (np.var, np.std, np.trace, np.diagonal))
    ravel, flatten, squeeze = map(_forward, (np.ravel, np.ravel, np.squeeze))
    take, repeat, swapaxes = map(_forward, (np.take, np.repeat, np.swapaxes))
    argmin, argmax, argsort, any, all = map(_forward, (np.argmin, np.argmax, np.argsort, np.any, np.all))
    cumprod, round, item = _forward(np.cumprod), _forward(np.round), _forward(float)
    conj = conjugate = _forward(np.conjugate)
    # With pandas data, a real call has a Series where a trace has an expression.
    abs, pow, to_numpy, values = _forward(np.absolute), _forward(np.power), copy, property(copy)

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
    __and__ = __rand__ = _forward(np.logical_and)
    __or__ = __ror__ = _forward(np.logical_or)
    __xor__, __invert__ = _forward(np.logical_xor), _forward(np.logical_not)
    __floordiv__, __mod__, __round__ = _forward(np.floor_divide), _forward(np.mod), _forward(np.round)
    __rfloordiv__, __rmod__ = _reflected(np.floor_divide), _reflected(np.mod)
    __getitem__ = _forward(operator.getitem)
    __hash__ = object.__hash__
    # A traced function that copies its argument must get the same unknowns.
    __deepcopy__ = property(lambda self: (lambda memo: self) if TRACING.active else None)

    def __len__(self) -> int:
        if self.pending or not self.shape:
            raise UntraceableError("This expression has no length: it is a scalar, or has no variable yet.")
        return self.shape[0]

    def __iter__(self) -> Iterator[Expr]:
        return (self[i] for i in range(len(self)))

    def _needs_number(self, *_: Any) -> NoReturn:
        _check_caller()
        refuse(
            "An expression cannot be turned into a number or tested. It has no value until the problem is "
            "solved: use NumPy's functions (np.exp, np.maximum) in place of math's, float and if."
        )

    __int__ = _needs_number

    def __bool__(self) -> bool:
        return TRACING.recording.decide(self) if self._decidable() else self._needs_number()

    def _decidable(self) -> bool:
        return TRACING.recording is not None and TRACING.recording.forced is not None and self.size == 1

    def __float__(self) -> float:
        # A log line of the user's, as in "%f" % loss, is no reason to give up.
        frame = sys._getframe(1)
        formatting = dis.opname[frame.f_code.co_code[frame.f_lasti]] == "BINARY_OP"
        return math.nan if formatting and TRACING.recording is not None else self._needs_number()

    def __format__(self, spec: str) -> str:
        return "" if TRACING.recording is not None else super().__format__(spec)

    def __setitem__(self, key: Any, value: Any) -> NoReturn:
        refuse("An expression cannot be changed in place. Build a new one with np.concatenate or np.where.")

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        adopt_libraries()
        _check_caller()
        if dtype is not None and np.dtype(dtype) != object:
            self._needs_number()
        cells = np.empty(self.size, object)
        cells[:] = np.fromiter(self.ravel() if self.shape else [self], object)
        return cells.reshape(self.shape)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if any(map(_outranks, inputs)):
            return NotImplemented
        if "out" in kwargs:
            refuse("An array cannot be filled in place with an expression: write a = a + b.")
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
    """An unknown: a scalar, vector or matrix.

    Parameters
    ----------
    shape : int or tuple of int, default ()
        Its shape.
    name : str, optional
        What explanations, errors and results call it.
    complex : bool, default False
        Whether its entries are complex.
    """

    degree = AFFINE

    def __new__(cls, *args: Any, complex: bool = False, **options: Any) -> Any:
        return BUILDERS[Variable](*args, **options) if complex else super().__new__(cls)

    def __init__(
        self, shape: int | Sequence[int] = (), name: str | None = None, *, complex: bool = False
    ) -> None:
        sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
        if not all(isinstance(k, int | np.integer) and k > 0 for k in sizes):
            raise ModelError(f"A Variable's shape is a positive integer or a tuple of them, not {shape!r}.")
        self.shape = tuple(int(k) for k in sizes)
        if self.size > MAX_SIZE:
            raise ModelError(f"A Variable has at most {MAX_SIZE:,} entries, and shape {self.shape} has more.")
        if not isinstance(name, str | None):
            raise ModelError(
                f"A Variable's second argument is its name, and got {name!r}. For a matrix, give the shape "
                "as one tuple, as in Variable((3, 4))."
            )
        self.name = name
        self.serial = next(_serial)
        self._token = os.urandom(16)  # its identity, in a form that survives pickling
        adopt_libraries()

    def _holds_no_value(self, *_: Any) -> NoReturn:
        raise AttributeError(
            "A Variable holds no value. Give the start as x0=, and read the answer as result.x or result[x]."
        )

    value = property(_holds_no_value, _holds_no_value)  # type: ignore[assignment]

    @property
    def written(self) -> Expr:
        """What the user's functions and atoms are applied to."""
        return self

    def presented(self, value: Any) -> Any:
        """Its value as the user sees it."""
        return value

    def answers_to(self, key: Any) -> bool:
        """Whether the key is this variable, a copy of it from another process, or its name."""
        return key == self.name if isinstance(key, str) else getattr(key, "_token", None) == self._token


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
        The first value. It fixes the shape, and whether values may be complex.
    name : str, optional
        What explanations and errors call it.
    """

    def __new__(cls, value: Any = None, name: str | None = None) -> Any:
        return BUILDERS[Parameter](value, name) if is_complex(value) else super().__new__(cls)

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
        # A traced function that reads the value must follow later changes too.
        return self if TRACING.active else self._value[()]

    @value.setter
    def value(self, value: Any) -> None:
        array = as_array(value, self._called)
        self._check_shape(self.shape, array.shape)
        if np.isnan(array).any():
            raise ModelError(f"{self._called} has {first_bad_entry(array)}.")
        self._value: Array = array.copy()

    def _check_shape(self, own: Shape, new: Shape) -> None:
        if new != own:
            raise ModelError(f"{self._called} has shape {own}, and the new value has {new}.")

    def evaluate(self, *values: Any) -> Any:
        return self._value[()]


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
    """A constraint or a test: its two arguments compared by `relation`, one of ``<=``, ``>=`` and ``==``.

    `strict` tells ``<`` from ``<=``, which differ only in a test.
    """

    degree = NONSMOOTH
    strict = False

    def __init__(self, left: Expr, relation: str, right: Expr, shape: Shape, strict: bool = False) -> None:
        self.args, self.relation, self.shape, self.strict = (left, right), relation, shape, strict

    def evaluate(self, *values: Any) -> Any:
        a, b = values if self.relation == ">=" else values[::-1]
        return np.float64(a == b if self.relation == "==" else a > b if self.strict else a >= b)

    def __bool__(self) -> bool:
        if self._decidable():
            return TRACING.recording.decide(self)
        if not any(arg.degree for arg in self.args):
            refuse(
                f"{self} cannot be tested, since a Parameter may change. Test its .value, or use np.where."
            )
        refuse(
            "A comparison of expressions is neither true nor false. It is a constraint: write a <= x <= b "
            "as two constraints, and use np.maximum or np.minimum in place of if, max and min."
        )


def walk(roots: Iterable[Expr]) -> list[Expr]:
    """Every node under the roots, once, arguments first. It does not recurse, so depth is no limit."""
    order: list[Expr] = []
    seen: set[Expr] = set()
    stack: list[Any] = list(roots)[::-1]
    while stack:
        node = stack.pop()
        if node is None:  # it lies above a node whose arguments are now all done
            order.append(stack.pop())
        elif node not in seen:
            seen.add(node)
            if node.args:
                stack += (node, None)
                stack += node.args[::-1]
            else:
                order.append(node)
    return order


def evaluate(roots: Sequence[Expr], values: Mapping[Any, Any], order: Sequence[Expr] = ()) -> list[Any]:
    """The roots' values, given the variables', and their `walk` if it is known. See also `Program`."""
    known = {id(leaf): value for leaf, value in values.items()}
    products: dict[tuple[int, ...], Any] = {}  # a formula often repeats one, and each is a pass over data
    with np.errstate(all="ignore"):
        for node in order or walk(roots):
            if id(node) in known:
                continue
            args = [known[id(arg)] for arg in node.args]
            if node.is_product and (key := tuple(map(id, args))) in products:
                known[id(node)] = products[key]
                continue
            known[id(node)] = node.evaluate(*args)
            if node.is_product:
                products[key] = known[id(node)]
    return [known[id(root)] for root in roots]


def substitute(roots: Sequence[Expr], replacements: Mapping[int, Expr]) -> list[Expr]:
    """The roots with the nodes of these ids replaced by others of the same shape."""
    new = dict(replacements)
    for node in walk(roots):
        if id(node) not in new and any(id(arg) in new for arg in node.args):
            new[id(node)] = node.rebuilt([new.get(id(arg), arg) for arg in node.args])
    return [new.get(id(root), root) for root in roots]
