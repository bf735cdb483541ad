"""A call that cannot be traced, kept so that it can be made again at other values of the unknowns.

The unknowns may reach it anywhere: in a list, on an object, in a closure or a global, or in the result of
another such call.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from types import CellType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.errors import ModelError
from apsmodel.language.complexes import to_parts
from apsmodel.language.expression import Expr, Parameter, Shape, evaluate
from apsmodel.language.opaque import Opaque, Recent, name_of
from apsmodel.language.sparse import is_sparse
from apsmodel.linalg.linear import Array
from apsmodel.tracing.buffers import Buffer
from apsmodel.tracing.owners import names_read
from apsmodel.tracing.rebinding import ATOMIC, Copier, state_of
from apsmodel.tracing.rules.selections import Selected, is_mask

Values = Mapping[int, Any]  # each input's value, by the input's id
_SHARED = 64  # results kept of a call that returns several things, which are differenced one after another


class Proxy:
    """What a traced function sees in place of another object. `_real` is that, or a `Call` that gives it."""

    _real: Any


class Varying:
    """Something with expressions inside, as a recipe for the same thing with their values."""

    def __init__(self, make: Callable[[Values], Any]) -> None:
        self.make = make


def _made(part: Any, values: Values) -> Any:
    return part.make(values) if isinstance(part, Varying) else part


class Call(Varying):
    """``function(*args, **options)``, as it stood when the traced function made it.

    Attributes
    ----------
    inputs : dict
        The expressions that it depends on, by id.
    """

    def __init__(
        self, function: Any, args: Sequence[Any], options: Mapping[str, Any], copier: Copier
    ) -> None:
        freezer = _Freezer(copier)
        self._function, self._args, self._options = map(
            freezer.frozen, (function, tuple(args), dict(options))
        )
        self.inputs, self.has_code = freezer.inputs, freezer.has_code
        self.sources: list[Call] = [*freezer.calls, self]
        self.name: str = (
            freezer.calls[0].name
            if function is getattr or isinstance(self._function, Call)
            else name_of(function).removesuffix("_gen")  # the class of a distribution in scipy.stats
        )
        self.entrywise = isinstance(function, np.ufunc) and function.signature is None
        self.recent = Recent(0)

    def share(self) -> None:
        """Remember the latest results, since several nodes read them."""
        self.recent.capacity = _SHARED

    def make(self, values: Values) -> Any:  # type: ignore[override]
        """The result for these values of the inputs."""

        def result() -> Any:
            return _made(self._function, values)(*_made(self._args, values), **_made(self._options, values))

        return self.recent.get([np.asarray(values[key]) for key in self.inputs], result)


class _Freezer:
    """Turns what the traced copy holds back into the user's own objects, or into recipes for them."""

    def __init__(self, copier: Copier) -> None:
        self._originals = copier.originals
        self._done: dict[int, tuple[Any, Any]] = {}
        self._depth = 0  # within functions and objects, whose code may ask a Parameter for its value
        self.inputs: dict[int, Expr] = {}
        self.calls: list[Call] = []
        self.has_code = False

    def frozen(self, value: Any) -> Any:
        if type(value) in ATOMIC:
            return value
        if id(value) not in self._done:
            self._done[id(value)] = value, self._originals.get(id(value), value)  # for what leads back to it
            self._done[id(value)] = value, self._converted(value)
        return self._done[id(value)][1]

    def _converted(self, value: Any) -> Any:
        kind = type(value)
        if kind is Buffer:
            read = value.read()
            return self.frozen(read) if isinstance(read, Expr) or read is value.source else read.copy()
        if issubclass(kind, Proxy):
            if isinstance(value._real, Call):
                self.inputs |= value._real.inputs
                self.calls += value._real.sources
            return value._real
        if issubclass(kind, Expr):
            return self._input(value)
        if kind is Selected:
            whole, test = self.frozen(value.whole), self.frozen(value.test)
            return Varying(lambda values: _made(whole, values)[_made(test, values)])
        if kind is np.ndarray and value.dtype == object:
            return self._joined(value, value.ravel(), lambda cells: np.array(cells).reshape(value.shape))
        if kind in (list, tuple) or (issubclass(kind, tuple) and hasattr(kind, "_make")):
            return self._joined(value, value, getattr(kind, "_make", kind))
        if kind is dict:
            keys = list(value)
            return self._joined(value, value.values(), lambda items: dict(zip(keys, items, strict=True)))
        self._depth += 1
        try:
            return self._code(value)
        finally:
            self._depth -= 1

    def _input(self, node: Any) -> Any:
        if node.pending or (self._depth and isinstance(node, Parameter)):
            return node
        if is_sparse(node):
            data, kind = self.frozen(node.data), sp.csr_matrix if node.star else sp.csr_array
            return Varying(lambda values: kind((_made(data, values), (node.rows, node.columns)), node.shape))
        self.inputs[key := id(node)] = node
        kind = bool if is_mask(node) else None
        return Varying(lambda values: np.array(values[key], kind)[()])

    def _code(self, value: Any) -> Any:
        kind = type(value)
        if kind is functools.partial:
            parts = [value.func, value.args, value.keywords]
            return self._joined(value, parts, lambda new: functools.partial(new[0], *new[1], **new[2]))
        if kind is MethodType:
            return self._joined(value, [value.__func__, value.__self__], lambda new: MethodType(*new))
        if (
            kind is FunctionType
            and id((inner := vars(value).get("_traced", value)).__globals__) in self._originals
        ):
            return self._function(value, inner)
        if kind is SimpleNamespace or id(kind) in self._originals:
            state = state_of(value)
            return self._joined(
                value, [state], functools.partial(_instance, self._originals.get(id(kind), kind))
            )
        return self._originals.get(id(value), value)

    def _joined(self, value: Any, parts: Any, join: Callable[[list[Any]], Any]) -> Any:
        parts = list(parts) if ATOMIC.issuperset(map(type, parts)) else list(map(self.frozen, parts))
        if any(isinstance(part, Varying) for part in parts):
            return Varying(lambda values: join([_made(part, values) for part in parts]))
        return self._originals[id(value)] if id(value) in self._originals else join(parts)

    def _function(self, shown: Any, function: FunctionType) -> Any:
        self.has_code = True
        code, names, cells = function.__code__, function.__globals__, []
        module = self._originals[id(names)]
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # a cell that has not been assigned yet
                cell = cell.cell_contents
            cells.append(cell)
        read = {name: self.frozen(names[name]) for name in names_read(code) if name in names}
        changed = any(part is not module.get(name) for name, part in read.items())
        header = {name: module[name] for name in ("__builtins__", "__name__") if name in module}

        def join(parts: list[Any]) -> FunctionType:
            defaults, keywords, *rest = parts
            own = header | dict(zip(read, rest[len(cells) :], strict=True)) if changed else module
            made = FunctionType(
                code, own, function.__name__, defaults, tuple(map(CellType, rest[: len(cells)]))
            )
            made.__kwdefaults__ = keywords
            vars(made).update(attributes)
            return made

        attributes = {name: item for name, item in vars(shown).items() if item is not function}
        parts = [function.__defaults__, function.__kwdefaults__, *cells, *(names[name] for name in read)]
        return self._joined(shown, parts, join)


def _instance(kind: type, parts: list[Any]) -> Any:
    made = kind.__new__(kind)  # type: ignore[call-overload]
    for name, value in parts[0].items():
        object.__setattr__(made, name, value)
    return made


class Replay:
    """A call as a function of one flat vector, which holds entries of some nodes under the call's inputs.

    Parameters
    ----------
    cut : dict
        For each of those nodes, its value at the start and the flat positions that the vector holds.
    fixed : sequence of expressions
        The inputs that do not depend on the unknowns, which follow the vector as further arguments.
    gates : dict
        The conditions that led to the call, with their outcomes. Where one turns, the call is not made.
    forgiving : bool
        Whether the user's code may catch an error of the call, which then counts as leaving its domain.
    """

    def __init__(
        self,
        call: Call,
        cut: Mapping[Expr, tuple[Array, Array]],
        fixed: Sequence[Expr],
        gates: Mapping[Expr, bool],
        forgiving: bool,
        shape: Shape,
        is_complex: bool,
    ) -> None:
        self.call, self.cut, self.fixed, self.gates = call, cut, fixed, gates
        self.forgiving, self.shape, self.is_complex = forgiving, shape, is_complex
        self.__name__ = call.name
        self._roots = [*call.inputs.values(), *gates]
        self._order = unseen(self._roots, {*cut, *fixed})
        self.reshaped = False  # whether its result has been seen in another shape

    def __call__(self, *args: Any) -> Any:
        point, used = dict(zip(self.fixed, args[bool(self.cut) :], strict=True)), 0
        for node, (start, places) in self.cut.items():
            value = np.array(start, order="C")
            value.reshape(-1)[places] = np.ravel(args[0])[used : used + len(places)]
            point[node], used = value[()], used + len(places)
        values = evaluate(self._roots, point, self._order or self._roots)
        sides = values[len(self.call.inputs) :]
        if any(bool(value) != taken for value, taken in zip(sides, self.gates.values(), strict=True)):
            return np.nan
        try:
            result = self.call.make(dict(zip(self.call.inputs, values, strict=False)))
        except Exception as error:
            if isinstance(error, ModelError) or not self.forgiving:
                raise
            return np.nan
        if np.shape(result) != self.shape:
            self.reshaped = True
            return np.nan
        return to_parts(result) if self.is_complex else result


class Output(Opaque):
    """An array that a call returns. `place` is where the user wrote that call."""

    function: Replay

    def forget(self) -> None:
        super().forget()
        for call in self.function.call.sources:
            call.recent.results.clear()


def unseen(roots: Sequence[Expr], known: Any) -> list[Expr]:
    """The `walk` of the roots, which stops at the nodes that are in `known`."""
    order: list[Expr] = []
    met: set[Expr] = set()
    stack: list[Any] = list(roots)[::-1]
    while stack:
        node = stack.pop()
        if node is None:
            order.append(stack.pop())
        elif node not in met and node not in known:
            met.add(node)
            stack += (node, None, *node.args[::-1])
    return order
