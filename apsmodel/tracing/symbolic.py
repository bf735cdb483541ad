"""SymPy expressions as functions of a vector of unknowns, which are then traced like any other."""

from __future__ import annotations

import builtins
import contextlib
import copy
import dis
import functools
import operator
import re
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from apsmodel.errors import ModelError
from apsmodel.language.functions import UFUNCS
from apsmodel.language.nodes import as_expr, holds_expressions

_ALIASES = {"Abs": "absolute", "loggamma": "gammaln", "digamma": "psi"} | {
    f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
}
_UFUNCS = {function.name: ufunc for ufunc, function in UFUNCS.items()}
_Step = tuple[Callable[..., Any], tuple[int, ...]]


def is_sympy(source: Any) -> bool:
    """Whether `source` is a SymPy expression or Matrix, or a list with one in it."""
    sympy = sys.modules.get("sympy")
    if sympy is None:
        return False
    items = source if isinstance(source, list | tuple) else [source]
    return any(isinstance(item, sympy.Basic | sympy.MatrixBase) for item in items)


def from_sympy(source: Any, symbols: Any) -> tuple[Formula, int]:
    """The function of a vector that a SymPy expression, list or Matrix spells, and the vector's size."""
    formula = Formula(source, symbols)
    return formula, len(formula.symbols)


def shared_symbols(formulas: Sequence[Formula]) -> tuple[Any, ...]:
    """The one order of unknowns for formulas that apply to the same variable."""
    orders = list(dict.fromkeys(formula.symbols for formula in formulas if formula.ordered))
    if len(orders) > 1:
        raise ModelError(
            f"Two SymPy blocks order the unknowns differently, as {_listed(orders[0])} and "
            f"{_listed(orders[1])}. Give them the same symbols=."
        )
    return orders[0] if orders else _natural({symbol for formula in formulas for symbol in formula.used})


class Formula:
    """SymPy expressions as a list of NumPy steps on the entries of one vector.

    `used` are the symbols that appear, `symbols` are the vector's entries, and `ordered` is whether the
    user gave those.
    """

    def __init__(self, source: Any, symbols: Any) -> None:
        import sympy

        if isinstance(source, sympy.MatrixBase):
            cells, self.shape = list(source), (len(source),) if 1 in source.shape else source.shape
        elif isinstance(source, list | tuple | sympy.Tuple):
            cells, self.shape = list(source), (len(source),)
        else:
            cells, self.shape = [source], ()
        cells = [_checked(cell) for cell in cells]
        self.used = _natural({symbol for cell in cells for symbol in _unknowns(cell)})
        if not self.used and symbols is None:
            raise ModelError(
                f"The SymPy expression {source} has no symbols, so there is nothing to solve for."
            )
        self.ordered = symbols is not None
        self._read(_given(symbols) if self.ordered else self.used)
        self._steps, self._outputs = _compiled(cells, self.used)

    def over(self, symbols: tuple[Any, ...]) -> Formula:
        """The same formula as a function of the vector of these symbols."""
        if symbols == self.symbols:
            return self
        twin = copy.copy(self)
        twin._read(symbols)
        return twin

    def _read(self, symbols: tuple[Any, ...]) -> None:
        position = {symbol: k for k, symbol in enumerate(symbols)}
        missing = [symbol for symbol in self.used if symbol not in position]
        if missing:
            raise ModelError(
                f"A SymPy expression uses {_listed(missing)}, and the unknowns are {_listed(symbols)}. List "
                "every unknown in symbols=, and put numbers in for the rest with .subs()."
            )
        self.symbols: tuple[Any, ...] = symbols
        self._reads = [position[symbol] for symbol in self.used]

    def signs(self) -> tuple[Any, Any]:
        """The lower and upper bounds that the symbols' assumptions put on the vector's entries."""
        for symbol in self.symbols:
            if symbol.is_integer or symbol.is_real is False:
                raise ModelError(
                    f"The SymPy symbol {symbol} is {'an integer' if symbol.is_integer else 'not real'}, and "
                    "a SymPy block takes continuous, real unknowns. Create it without that assumption."
                )
        lower = [0.0 if symbol.is_nonnegative else -np.inf for symbol in self.symbols]
        return np.array(lower), np.array([0.0 if s.is_nonpositive else np.inf for s in self.symbols])

    def __call__(self, *inputs: Any) -> Any:
        x = np.ravel(inputs[0]) if len(inputs) == 1 else np.hstack([np.ravel(part) for part in inputs])
        if x.size != len(self.symbols):
            raise ModelError(
                f"There are {len(self.symbols)} unknowns, {_listed(self.symbols)}, and the block is "
                f"applied to {x.size}. Give a start with one entry for each, or list them all in symbols=."
            )
        if isinstance(x, np.ndarray):
            x = x.astype(float)
        values = [x[k] for k in self._reads]
        for function, reads in self._steps:
            values.append(function(*[values[k] for k in reads]))
        cells = [values[k] for k in self._outputs]
        return _vector(cells).reshape(self.shape) if self.shape else cells[0]


def _checked(cell: Any) -> Any:
    import sympy

    cell = sympy.Float(cell) if isinstance(cell, int | float) else cell
    if isinstance(cell, sympy.Rel):
        raise ModelError(
            f"{cell} is a SymPy relation, where an expression is needed. Write the constraint as "
            f"Residual({cell.lhs - cell.rhs}) {cell.rel_op} 0."
        )
    if not isinstance(cell, sympy.Expr) or cell.has(sympy.MatrixSymbol):
        raise ModelError(
            f"A SymPy block takes scalar expressions in plain symbols, and got {type(cell).__name__} "
            f"{str(cell)[:60]}. Build a matrix from symbols, with sympy.Matrix."
        )
    if cell.has(sympy.I):
        raise ModelError("The SymPy expression is complex. Split it with .as_real_imag(), on real symbols.")
    undefined = cell.atoms(sympy.core.function.AppliedUndef)
    if undefined:
        raise ModelError(f"The SymPy expression has {_listed(undefined)}, which has no definition.")
    return cell.doit() if cell.has(sympy.Sum, sympy.Product, sympy.Derivative, sympy.Integral) else cell


def _unknowns(cell: Any) -> set[Any]:
    free = cell.free_symbols
    # SymPy counts the x of x[0] as a free symbol too.
    return free - {symbol.base.label for symbol in free if symbol.is_Indexed}


def _given(symbols: Any) -> tuple[Any, ...]:
    given = tuple(symbols) if np.iterable(symbols) and not isinstance(symbols, str) else (symbols,)
    if isinstance(symbols, set | frozenset) or not all(getattr(s, "is_symbol", False) for s in given):
        raise ModelError(f"symbols= is a list of SymPy symbols in order, and got {symbols!r}.")
    if len(set(given)) < len(given):
        raise ModelError(f"symbols= names a symbol twice: {_listed(given)}.")
    return given


def _natural(symbols: set[Any]) -> tuple[Any, ...]:
    names = {str(symbol): symbol for symbol in symbols}
    if len(names) < len(symbols):
        twice = next(symbol for symbol in symbols if names[str(symbol)] != symbol)
        raise ModelError(f"Two different SymPy symbols are called {twice}. Create it once, and reuse it.")

    def key(name: str) -> list[Any]:
        return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", name))]

    return tuple(names[name] for name in sorted(sorted(names), key=key))


def _listed(symbols: Iterable[Any]) -> str:
    names = [str(symbol) for symbol in symbols]
    return "(" + ", ".join(names if len(names) <= 8 else [*names[:6], "…", names[-1]]) + ")"


def _compiled(cells: Sequence[Any], used: Sequence[Any]) -> tuple[list[_Step], list[int]]:
    """One step for each distinct subexpression, and the slots of the results. The symbols' come first."""
    slot = {symbol: k for k, symbol in enumerate(used)}
    steps: list[_Step] = []
    stack: list[tuple[Any, Any]] = [(cell, None) for cell in cells]
    while stack:
        node, operation = stack.pop()
        if node in slot:
            continue
        if operation is None:
            operation = _operation(node)
            stack += [(node, operation), *((arg, None) for arg in operation[1])]
        else:
            slot[node] = len(slot)
            steps.append((operation[0], tuple(slot[arg] for arg in operation[1])))
    return steps, [slot[cell] for cell in cells]


def _operation(node: Any) -> tuple[Callable[..., Any], Sequence[Any]]:
    """The NumPy function for the top of a SymPy expression, and the subexpressions it takes."""
    name = type(node).__name__
    if node.is_Atom or (node.args[0].is_Atom and node.is_number):
        try:
            return functools.partial(np.float64, float(node)), ()
        except TypeError:
            raise ModelError(f"The SymPy expression has {node}, which is not a real number.") from None
    if node.is_Add or node.is_Mul:
        return functools.partial(_fold, operator.add if node.is_Add else operator.mul), node.args
    if node.is_Pow:
        return operator.pow, node.args
    if name in ("Max", "Min"):
        return functools.partial(_extreme, np.max if name == "Max" else np.min), node.args
    ufunc = _UFUNCS.get(_ALIASES.get(name, name))
    if ufunc is not None and ufunc.nin == len(node.args):
        return ufunc, node.args
    free = _natural(_unknowns(node))
    return _Lambdified(node, free), free


class _Lambdified:
    """A subexpression with no NumPy function of its own: SciPy evaluates it, or failing that mpmath."""

    def __init__(self, node: Any, free: Sequence[Any]) -> None:
        import sympy

        self._source = node, free
        for self._precise, modules in ((False, ["scipy", "numpy"]), (True, "mpmath")):
            with contextlib.suppress(NotImplementedError):
                self._function = sympy.lambdify(free, node, modules)
                if _is_defined(self._function):
                    return
        raise ModelError(
            f"The SymPy expression has {node}, which neither SciPy nor mpmath can evaluate. Rewrite it in "
            "other functions, or give it as a Python function."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _Lambdified, self._source

    def __call__(self, *values: Any) -> Any:
        value = self._function(*map(float, values) if self._precise else values)
        if self._precise or isinstance(value, complex):  # off the real line is outside the domain
            return np.float64(np.nan if complex(value).imag else complex(value).real)
        return value


def _is_defined(function: Any) -> bool:
    """Whether lambdify found every function that its code calls."""
    read = (step.argval for step in dis.get_instructions(function) if step.opname == "LOAD_GLOBAL")
    return all(name in function.__globals__ or hasattr(builtins, name) for name in read)


def _fold(function: Callable[[Any, Any], Any], *values: Any) -> Any:
    return functools.reduce(function, values)


def _extreme(function: Callable[[Any], Any], *values: Any) -> Any:
    return function(_vector(values))


def _vector(values: Sequence[Any]) -> Any:
    return as_expr(values) if holds_expressions(values) else np.array(values)
