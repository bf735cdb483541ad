"""Arrays that a traced function can fill and change in place, with NumPy's own views and copies.

A buffer is a real array of floats. An entry that stands for an entry of an expression is a NaN whose spare
bits say which. Moving entries about needs no help, and to compute with them the buffer is read as one
expression. Code that gets past that sees NaN, so its trace fails the comparison with a real call.
"""

from __future__ import annotations

import bisect
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from apsmodel.language.branches import entries_of_order, where
from apsmodel.language.complexes import halves
from apsmodel.language.expression import Constant, Expr, Holder, build, refuse
from apsmodel.language.nodes import Concat, Take, as_expr, holds_expressions, joined, reshaped
from apsmodel.language.sparse import is_sparse, tally
from apsmodel.linalg.linear import Array
from apsmodel.tracing.rules.selections import Selected, is_mask

_TAG = 0x7FFC  # the top 16 bits of a quiet NaN that arithmetic never makes by itself
_FIRST = _TAG << 48
_COPIED = 1_000_000  # entries. Larger data is only read, and not copied to be written to
# Each changes its first argument, by copying entries from the argument at this place or of this name.
WRITERS = {
    np.fill_diagonal: (1, "val"),
    np.put: (2, "v"),
    np.copyto: (1, "src"),
    np.put_along_axis: (2, "values"),
}


class Ledger:
    """The expressions that one trace has put in buffers. `call` applies a library's function to them."""

    def __init__(self, call: Callable[[Any, Any, Any], Any]) -> None:
        self.call = call
        self._sources: list[Expr] = []
        self._starts = [_FIRST]

    def buffer(self, value: Any, data: bool = False) -> Any:
        """The array or the expression as a buffer, if it can be one. The user's `data` is copied."""
        if type(value) is np.ndarray and value.dtype in (float, complex):
            if not data:
                made = value.view(Buffer)
            elif value.size <= _COPIED:
                made = value.copy("K").view(Buffer)
            else:
                made = value.view(Buffer)
                made.flags.writeable = False
            made.source = value if data else None
        elif isinstance(value, Expr) and value.shape and not (value.pending or value.is_complex):
            if is_mask(value) or is_sparse(value) or entries_of_order(value)[0] is not None:
                return value
            made = self.entries(value).view(Buffer)
        else:
            return value
        made.ledger = self
        return made

    def entries(self, value: Any) -> Any:
        """What a buffer stores for this value."""
        if isinstance(value, Buffer) or not holds_expressions(value):
            return value
        value = as_expr(value)
        if value.is_complex:
            both = [np.zeros(value.shape) if half is None else self.entries(half) for half in halves(value)]
            return np.stack(both, -1).view(complex)[..., 0]
        self._sources.append(value)
        self._starts.append(self._starts[-1] + value.size)
        return np.arange(*self._starts[-2:], dtype=np.int64).view(float).reshape(value.shape)

    def scalar(self, number: Any) -> Any:
        """What one entry stands for."""
        if number == number or type(number) is not np.float64:
            return number if number == number else self.read(np.array(number))
        code = int(number.view(np.int64))
        if code >> 48 != _TAG:
            return number
        k = bisect.bisect(self._starts, code) - 1
        source, index = self._sources[k], np.intp(code - self._starts[k])
        return Take(source, index, int(index) if source.ndim == 1 else None) if source.shape else source

    def read(self, array: Array) -> Any:
        """What the entries stand for: one expression or, if they are all numbers, the array itself."""
        if array.dtype == complex:
            real, imag = self.read(array.real), self.read(array.imag)
            return real + 1j * imag if holds_expressions([real, imag]) else array
        if array.dtype != float or not (boxed := array.view(np.int64) >> 48 == _TAG).any():
            return array
        numbers, boxed = array.ravel(), boxed.ravel()
        codes = numbers.view(np.int64)[boxed]
        first = bisect.bisect(self._starts, codes.min()) - 1
        if boxed.all() and codes.max() < self._starts[first + 1]:
            return _taken(self._sources[first], codes - self._starts[first], array.shape)
        starts = np.array(self._starts[first : bisect.bisect(self._starts, codes.max())])
        owners = np.searchsorted(starts, codes, "right") - 1
        sources = [self._sources[first + k] for k in owners[np.diff(owners, prepend=-1) != 0]]
        if len(sources) == len(codes) >= len(numbers) / 4 and not any(source.shape for source in sources):
            items = iter(sources)
            cells = [next(items) if box else Constant(x) for box, x in zip(boxed, numbers, strict=True)]
            return reshaped(Concat(cells), array.shape)
        order = np.argsort(owners, kind="stable")
        parts = []
        for group in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
            k = owners[group[0]]
            parts.append(_taken(self._sources[first + k], codes[group] - starts[k], group.shape))
        index = np.empty(len(numbers), np.intp)
        index[np.flatnonzero(boxed)[order]] = np.arange(len(codes))
        if not boxed.all():
            fixed, places = np.unique(numbers[~boxed], return_inverse=True)
            index[~boxed] = len(codes) + places
            parts.append(Constant(fixed))
        return _taken(joined(parts), index, array.shape)


def _taken(source: Expr, index: Array, shape: tuple[int, ...]) -> Expr:
    if len(index) == source.size and (index == np.arange(len(index))).all():
        return reshaped(source, shape)
    even = source.ndim == len(shape) == 1 and (np.diff(index) == 1).all()
    return Take(source, index.reshape(shape), slice(int(index[0]), int(index[-1]) + 1) if even else None)


def opened(value: Any) -> Any:
    """The value with each buffer in it read, also inside lists and tuples."""
    if isinstance(value, Buffer):
        return value.read()
    return type(value)(map(opened, value)) if type(value) in (list, tuple) else value


def _computed(function: Any) -> Callable[..., Any]:
    def method(self: Buffer, *args: Any, **options: Any) -> Any:
        return self.ledger.call(function, (self, *args), options)

    return method


def _converted(kind: type) -> Callable[[Buffer], Any]:
    return lambda self: kind(self.read())


class Buffer(Holder):
    """An array whose entries are numbers or entries of expressions."""

    ledger: Ledger
    source: Array | None = None  # the user's array, of which this began as a copy
    _widened: tuple[Buffer, Any] | None = None  # the buffer and the key, if it was made as in x[:, None]

    def __array_finalize__(self, parent: Any) -> None:
        self.ledger = getattr(parent, "ledger", None)  # type: ignore[assignment]

    def read(self) -> Any:
        plain = self.view(np.ndarray)
        if self.source is not None and not self.flags.writeable:
            return self.source
        value = self.ledger.read(plain)
        if value is plain:
            return self.source if self.source is not None and np.array_equal(plain, self.source) else plain
        if self._widened is not None and np.may_share_memory(self, self._widened[0]):
            return self._widened[0].read()[self._widened[1]]  # which shows that a column is meant
        return value

    def __getitem__(self, key: Any) -> Any:
        if type(key) is not int and holds_expressions(key):
            return self.ledger.buffer(build(operator.getitem, self.read(), key))
        part = super().__getitem__(key)
        if type(part) is not Buffer:
            return self.ledger.scalar(part)
        if type(key) is tuple and any(item is None for item in key):
            part._widened = self, key
        return part

    def __setitem__(self, key: Any, value: Any) -> None:
        if type(key) is not int and holds_expressions(key):
            if not is_mask(key) or key.shape != self.shape:
                refuse("It assigns at an index that depends on the unknowns.")
            key, value = ..., where(key, Selected(None, key).spread(opened(value)), self.read())
        if self.dtype != float and self.dtype != complex and holds_expressions(value):
            refuse(f"It fills an array of {self.dtype} with values that depend on the unknowns.")
        super().__setitem__(key, self.ledger.entries(value))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return self.ledger.call(ufunc if method == "__call__" else getattr(ufunc, method), inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return self.ledger.call(function, args, options)

    sum, mean, prod, var, std = map(_computed, (np.sum, np.mean, np.prod, np.var, np.std))  # type: ignore[assignment]
    max, min, clip, dot, trace = map(_computed, (np.max, np.min, np.clip, np.dot, np.trace))  # type: ignore[assignment]
    argmin, argmax, argsort = map(_computed, (np.argmin, np.argmax, np.argsort))  # type: ignore[assignment]
    cumsum, cumprod, any, all = map(_computed, (np.cumsum, np.cumprod, np.any, np.all))  # type: ignore[assignment]
    round, nonzero, searchsorted = map(_computed, (np.round, np.nonzero, np.searchsorted))  # type: ignore[assignment]
    conj = conjugate = _computed(np.conjugate)
    __bool__, __float__, __int__ = map(_converted, (bool, float, int))

    def __getattr__(self, name: str) -> Any:
        if name in ("abs", "pow", "values", "to_numpy"):  # a real call may have a Series here
            return getattr(self.read(), name)
        raise AttributeError(f"'numpy.ndarray' object has no attribute {name!r}")

    @property
    def flat(self) -> Any:  # type: ignore[override]
        return self.reshape(-1)

    def fill(self, value: Any) -> None:
        self[...] = value

    def sort(self, axis: Any = -1, **options: Any) -> None:  # type: ignore[override]
        self[...] = np.sort(self, axis, **options)

    def item(self, *key: Any) -> Any:
        return self.ledger.scalar(np.float64(super().item(*key)))

    def tolist(self) -> Any:
        return self.read().tolist()

    def astype(self, dtype: Any, **options: Any) -> Any:  # type: ignore[override]
        if np.dtype(dtype) == self.dtype:
            return self.copy() if options.get("copy", True) else self
        return self.ledger.buffer(self.read().astype(dtype))


def in_place(function: Any, args: Any, options: dict[str, Any]) -> bool:
    """Carry out a call that changes a buffer, and returns nothing. False if this is not such a call."""
    if not (args and isinstance(target := args[0], Buffer)):
        return False
    ledger, owner = target.ledger, getattr(function, "__self__", None)
    if (owner is np.add or owner is np.subtract) and function.__name__ == "at":
        places = np.arange(target.size).reshape(target.shape)[args[1]]
        terms = np.ravel(np.broadcast_to(opened(args[2]), places.shape))
        target[...] = owner(target, (tally(places.ravel(), target.size) @ terms).reshape(target.shape))
        return True
    place, name = next((found for writer, found in WRITERS.items() if writer is function), (None, None))
    if place is None:
        return False
    args = [ledger.entries(arg) if k == place else arg for k, arg in enumerate(args)]
    options = {key: ledger.entries(value) if key == name else value for key, value in options.items()}
    function(*map(_bare, args), **{key: _bare(value) for key, value in options.items()})
    return True


def _bare(value: Any) -> Any:
    return value.view(np.ndarray) if isinstance(value, Buffer) else value
