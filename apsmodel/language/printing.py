"""Expressions as text or as LaTeX, in the user's own names."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from apsmodel.language import nodes
from apsmodel.language.complexes import Alias
from apsmodel.language.expression import (
    BUILDERS,
    Comparison,
    Constant,
    Deferred,
    Expr,
    OnlyVariable,
    Parameter,
    Variable,
    operation_name,
)
from apsmodel.language.names import function_name

# How tightly a piece of text binds. It gets parentheses where a tighter one is needed.
_RELATION, _SUM, _PRODUCT, _POWER, _ATOM = range(5)
_Text = tuple[str, int]

_WIDTH = 160  # longer text is printed again with fewer levels
_DEPTHS = (24, 10, 7, 5, 4, 3, 2)
_VISITS = 400  # a shared node is printed at each use, so a small graph can spell an enormous formula
_ITEMS = 6  # the most terms of a sum, or entries of an array, printed in full

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
)
_LETTERS = {name: rf"\{name}" for name in _GREEK.split()} | {"lam": r"\lambda", "eps": r"\epsilon"}
_OPERATORS = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "arctan", "exp", "log", "max", "min", "sum")
_RELATIONS = {"<=": r"\le", ">=": r"\ge", "==": "="}
_NORMS = {"Norm0": "_0", "Norm1": "_1", "Norm2": "_2", "NormInf": r"_\infty", "SumSquares": "_2^2"}
_NORMS |= {"NuclearNorm": "_*", "norm": "_2"}
_REDUCTIONS = {nodes.Sum: "sum", nodes.Largest: "max", nodes.Length: "norm", nodes.SoftMaximum: "logsumexp"}
_SIGNS = {"less_equal": "<=", "less": "<=", "greater_equal": ">=", "greater": ">=", "equal": "=="}


def show(expression: Any, names: Mapping[int, str] | None = None) -> str:
    """The expression as the user would type it, with … for what is too deep or too long.

    `names` maps ``id(node)`` to the text that stands for that node. A class of expression can supply its
    own text through a method ``spell(args: list[str], typeset: bool) -> str``.
    """
    return _fitted(expression, names or {}, typeset=False)


def latex(expression: Any, names: Mapping[int, str] | None = None) -> str:
    """Like `show`, as LaTeX with no enclosing dollars. The texts in `names` are LaTeX too."""
    return _fitted(expression, names or {}, typeset=True)


def latex_name(name: str) -> str:
    """A Python name as LaTeX: a letter, a Greek letter, either with a subscript, or an upright word."""
    if name.endswith(".T"):
        return rf"{{{latex_name(name[:-2])}}}^\top"
    parts = re.fullmatch(r"([^\W\d_]+)(?:_?(\d+)|_([^\W_]+))?", name)
    if parts and (len(parts[1]) == 1 or parts[1] in _LETTERS):
        below = parts[2] or (parts[3] and latex_name(parts[3]))
        return _LETTERS.get(parts[1], parts[1]) + (f"_{{{below}}}" if below else "")
    return rf"\mathrm{{{_escaped(name)}}}"


def _escaped(name: str) -> str:
    return (
        re.sub(r"[\\^~]", "", re.sub(r"([_%&#${}])", "\0\\1", name)).replace("\0", "\\").replace(" ", r"\ ")
    )


def _fitted(expression: Any, names: Mapping[int, str], typeset: bool) -> str:
    for depth in _DEPTHS:
        printer = _Printer(names, typeset=False)
        text = printer.text(expression, depth)[0]
        if printer.visits <= _VISITS and len(text) <= _WIDTH:
            break
    return _Printer(names, typeset=True).text(expression, depth)[0] if typeset else text


class _Printer:
    def __init__(self, names: Mapping[int, str], typeset: bool) -> None:
        self.names, self.typeset, self.visits = names, typeset, 0
        self.dots = r"\ldots" if typeset else "…"

    def text(self, node: Any, depth: int) -> _Text:
        self.visits += 1
        if not isinstance(node, Expr):
            return self.data(node, depth)
        if id(node) in self.names:
            return self.names[id(node)], _SUM if " + " in self.names[id(node)] else _ATOM
        if node.alias is not None:
            return self.text(node.alias, depth)
        if hasattr(node, "spell") and depth > 0:
            return node.spell([self.at(_SUM, arg, depth - 1) for arg in node.args], self.typeset), _ATOM
        if not node.args:
            return self.leaf(node)
        brief = type(node) is nodes.Take and not node.args[0].args
        if (depth <= 0 and not brief) or self.visits > _VISITS:
            return self.dots, _ATOM
        return _RULES.get(type(node), _Printer.other)(self, node, depth - 1)

    def at(self, level: int, node: Any, depth: int) -> str:
        return self.bound(level, self.text(node, depth))

    def bound(self, level: int, text: _Text) -> str:
        return text[0] if text[1] >= level else self.bracket("(", text[0], ")")

    def bracket(self, opening: str, inside: str, closing: str) -> str:
        return rf"\left{opening}{inside}\right{closing}" if self.typeset else opening + inside + closing

    def name(self, name: str) -> str:
        return latex_name(name) if self.typeset else name

    def listed(self, items: Sequence[Any], depth: int) -> list[str]:
        if len(items) <= _ITEMS:
            return [self.at(_RELATION, item, depth) for item in items]
        return [*self.listed(items[:2], depth), self.dots, *self.listed(items[-1:], depth)]

    def call(self, name: str, args: Sequence[str], options: Mapping[str, Any] | None = None) -> _Text:
        parts = [*args, *(f"{self.name(k)}={self.at(_SUM, v, 2)}" for k, v in (options or {}).items())]
        if self.typeset and len(parts) == 1 and name in _NORMS:
            return self.bracket(r"\lVert ", parts[0], r"\rVert") + _NORMS[name], _POWER
        if self.typeset:
            name = rf"\{name}" if name in _OPERATORS else latex_name(name)
        return name + self.bracket("(", ", ".join(parts), ")"), _ATOM

    # Leaves.

    def number(self, value: float) -> _Text:
        text = f"{int(value)}" if abs(value) < 1e7 and value == int(value) else f"{value:.6g}"
        level = _PRODUCT if value < 0 else _ATOM
        if self.typeset and "e" in text:
            digits, exponent = text.split("e")
            return rf"{digits} \cdot 10^{{{int(exponent)}}}".removeprefix(r"1 \cdot "), _PRODUCT
        return text.replace("inf", r"\infty") if self.typeset else text, level

    def data(self, value: Any, depth: int = 2) -> _Text:
        if isinstance(value, int | float | np.number | np.bool_) and not isinstance(
            value, np.complexfloating
        ):
            return self.number(float(value))
        if isinstance(value, complex):
            return (f"{value:.6g}", _SUM) if value.real else (f"{value.imag:.6g}j", _PRODUCT)
        if isinstance(value, np.ndarray) and value.size <= _ITEMS:
            value = value.tolist()
            if not isinstance(value, list):
                return self.data(value)
        if isinstance(value, list | tuple):
            inside = ", ".join(self.listed(value, depth - 1)) if depth > -3 else self.dots
            return self.bracket("[", inside, "]"), _ATOM
        if hasattr(value, "shape"):
            return self.shaped(value.shape), _ATOM
        return self.name(str(value) if self.typeset else repr(value)[:40]), _ATOM

    def shaped(self, shape: Sequence[int]) -> str:
        if self.typeset:
            return r"\langle " + r" \times ".join(map(str, shape)) + r" \rangle"
        return "<" + "×".join(map(str, shape)) + ">"

    def leaf(self, node: Expr) -> _Text:
        name = getattr(node, "name", None)
        if name is None and isinstance(node, Constant):
            return self.data(node.data)
        unnamed = {Variable: "x", OnlyVariable: "x", Parameter: "p"}.get(type(node), type(node).__name__)
        return self.name(str(name or unnamed)), _POWER if str(name).endswith(".T") and self.typeset else _ATOM

    # Arithmetic.

    def combination(self, node: Any, depth: int) -> _Text:
        # a + b + c + ... is a chain down the first arguments, of any length.
        terms: list[tuple[float, Any]] = []
        while True:
            if len(node.args) == 1 and not node.offset:
                break
            own = list(zip(node.coefficients, node.args, strict=True))
            if node.offset:
                own.insert(0 if node.offset > 0 > own[0][0] else len(own), (node.offset, None))
            coefficient, node = own[0]
            terms += own[:0:-1]
            whole = id(node) in self.names or (node is not None and node.alias is not None)
            if coefficient != 1 or type(node) is not nodes.Combination or whole:
                return self.total([own[0], *terms[::-1]], depth)
        return self.total([(1.0, node), *terms[::-1]], depth) if terms else self.scaling(node, depth)

    def total(self, terms: Sequence[tuple[float, Any]], depth: int) -> _Text:
        if len(terms) > _ITEMS + 2:
            terms = [*terms[:2], (1.0, ...), terms[-1]]
        text = ""
        for coefficient, node in terms:
            if node is None or node is ...:
                term = self.number(coefficient) if node is None else (self.dots, _ATOM)
            else:
                term = self.scaled(coefficient, self.text(node, depth))
            piece = self.bound(_SUM, term)
            text += piece if not text else f" - {piece[1:]}" if piece[0] == "-" else f" + {piece}"
        return text, _SUM

    def scaling(self, node: Any, depth: int) -> _Text:
        coefficient, arg = node.coefficients[0], node.args[0]
        if isinstance(arg, nodes.Reduction) and id(arg) not in self.names and arg.alias is None:
            inner: Any = arg.args[0]
            if type(arg) is nodes.Sum and coefficient == arg.size / inner.size:
                return self.reduction(arg, depth, "mean", inner)
            negated = type(inner) is nodes.Combination and inner.coefficients == (-1,) and not inner.offset
            if type(arg) is nodes.Largest and coefficient == -1 and negated:
                return self.reduction(arg, depth, "min", inner.args[0])
        return self.scaled(coefficient, self.text(arg, depth), node.divisor)

    def scaled(self, factor: float, text: _Text, divisor: float | None = None) -> _Text:
        if factor == 1:
            return text
        if factor == -1:
            product = self.bound(_PRODUCT, text)
            return product[1:] if product[0] == "-" else f"-{product}", _PRODUCT
        whole = round(1 / factor) if 1e-9 < factor < 1 else 0
        if whole and factor == 1 / whole and float(f"{factor:.1g}") != factor:
            divisor = whole
        if divisor is None:
            return self.infix("multiply", self.number(factor), text)
        if self.typeset:
            return rf"\tfrac{{1}}{{{self.number(divisor)[0]}}} {self.bound(_PRODUCT, text)}", _PRODUCT
        return self.infix("divide", text, self.number(divisor))

    def infix(self, name: str, a: _Text, b: _Text) -> _Text:
        if name == "power":
            base = self.bound(_ATOM, a)
            return f"{{{base}}}^{{{b[0]}}}" if self.typeset else f"{base}**{self.bound(_POWER, b)}", _POWER
        if name == "divide" and self.typeset:
            return rf"\frac{{{a[0]}}}{{{b[0]}}}", _POWER
        if name in _RELATIONS:
            return f"{a[0]} {_RELATIONS[name] if self.typeset else name} {b[0]}", _RELATION
        # a * (b * c) reads the same without its parentheses, and a * (B @ c) does not.
        plain = name == "multiply" and b[0][0] != "-" and (self.typeset or " @ " not in b[0])
        left, right = self.bound(_PRODUCT, a), self.bound(_PRODUCT if plain else _POWER, b)
        if self.typeset:
            sign = r"\," if name == "matmul" or (a[0][-1].isdigit() and not right[0].isdigit()) else r"\cdot"
        else:
            sign = {"multiply": "*", "divide": "/", "matmul": "@"}[name]
        return f"{left} {sign} {right}", _PRODUCT

    def applied(self, name: str, args: Sequence[Any], depth: int, options: Any = None) -> _Text:
        if name == "square":
            name, args = "power", [*args, 2]
        if name in ("add", "subtract", "negative"):
            signs = {"add": (1.0, 1.0), "subtract": (1.0, -1.0), "negative": (-1.0,)}[name]
            return self.total(list(zip(signs, args, strict=True)), depth)
        if name in ("multiply", "divide", "power", "matmul") or name in _SIGNS:
            return self.infix(_SIGNS.get(name, name), self.text(args[0], depth), self.text(args[1], depth))
        texts = self.listed(args, depth)
        if self.typeset and name in ("absolute", "sqrt"):
            root = rf"\sqrt{{{texts[0]}}}"
            return root if name == "sqrt" else self.bracket(r"\lvert ", texts[0], r"\rvert "), _ATOM
        return self.call("abs" if name == "absolute" else name, texts, options)

    def reduction(self, node: Any, depth: int, name: str | None = None, arg: Any = None) -> _Text:
        axis = {"axis": node.axes[0] if len(node.axes) == 1 else node.axes} if node.shape else {}
        inside = self.at(_SUM, node.args[0] if arg is None else arg, depth)
        return self.call(name or _REDUCTIONS.get(type(node), type(node).__name__), [inside], axis)

    # Rearranging.

    def key(self, key: Any) -> str:
        if isinstance(key, tuple):
            return ", ".join(map(self.key, key))
        if isinstance(key, slice):
            parts = [key.start, key.stop] + ([] if key.step is None else [key.step])
            return ("{:}" if self.typeset else ":").join("" if part is None else str(part) for part in parts)
        return "..." if key is ... else self.data(key)[0]

    def indexed(self, arg: Any, key: Any, depth: int) -> _Text:
        base = self.at(_ATOM, arg, depth)
        return (
            f"{base if len(base) == 1 else f'{{{base}}}'}_{{{self.key(key)}}}"
            if self.typeset
            else f"{base}[{self.key(key)}]",
            _ATOM,
        )

    def take(self, node: Any, depth: int) -> _Text:
        arg, spelling = node.args[0], node.spelling
        if spelling is np.transpose and arg.ndim == 2:
            base = self.at(_ATOM, arg, depth)
            return (rf"{{{base}}}^\top", _POWER) if self.typeset else (f"{base}.T", _ATOM)
        if callable(spelling):
            parts = arg.args if type(arg) is nodes.Concat and id(arg) not in self.names else [arg]
            return self.call(spelling.__name__, self.listed(parts, depth))
        return self.indexed(arg, node.index if spelling is None else spelling, depth)

    def reshape(self, node: Any, depth: int) -> _Text:
        arg = node.args[0]
        if self.typeset or node.size == 1 or type(arg) is nodes.Concat:
            return self.text(arg, depth + 1)
        method = "ravel()" if node.ndim == 1 else f"reshape({', '.join(map(str, node.shape))})"
        return f"{self.at(_ATOM, arg, depth)}.{method}", _ATOM

    def concat(self, node: Any, depth: int) -> _Text:
        text = self.data(node.args, depth + 1)
        return text if self.typeset or node.size == len(node.args) else self.call("hstack", [text[0]])

    # The user's functions and atoms, and what still waits for a variable.

    def mark(self, node: Any, depth: int) -> _Text:
        if node.function is None:
            return self.call(node.role.title(), self.listed(node.args, depth))
        return self.call(function_name(node), self.listed(node.inputs, depth))

    def deferred(self, node: Any, depth: int) -> _Text:
        if node.operation is operator.getitem:
            return self.indexed(node.inputs[0], node.inputs[1], depth)
        return self.applied(operation_name(node.operation), node.inputs, depth, node.options)

    def other(self, node: Any, depth: int) -> _Text:
        name = type(node).__name__
        args = [] if type(node.args[0]) is OnlyVariable else self.listed(node.args, depth)
        if hasattr(node, "settings"):
            return self.call(name, args or (["x"] if self.typeset else []), node.settings())
        if getattr(node, "function", None) is None:
            return self.call(name, args)
        if not node.pending or name == "Plain":
            return self.call(function_name(node), args or ["x"])
        block = self.call(name, [self.name(function_name(node))])
        return (block[0] + self.bracket("(", ", ".join(args), ")"), _ATOM) if args else block


_RULES: dict[type, Callable[[_Printer, Any, int], _Text]] = {
    nodes.Combination: _Printer.combination,
    nodes.Elementwise: lambda self, node, depth: self.applied(node.function.name, node.args, depth),
    nodes.MatMul: lambda self, node, depth: self.applied("matmul", node.args, depth),
    nodes.SingularValues: lambda self, node, depth: self.applied("svdvals", node.args, depth),
    nodes.Take: _Printer.take,
    nodes.Reshape: _Printer.reshape,
    nodes.Concat: _Printer.concat,
    nodes.Mark: _Printer.mark,
    **dict.fromkeys((Deferred, Alias), _Printer.deferred),
    Comparison: lambda self, node, depth: self.infix(
        node.relation, *(self.text(a, depth) for a in node.args)
    ),
    **dict.fromkeys(_REDUCTIONS, _Printer.reduction),
}

BUILDERS[repr] = show
