"""Recognise the atoms in their NumPy spellings."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from apsmodel.atoms import (
    Atom,
    GroupNorm,
    Huber,
    Logistic,
    LogSum,
    LogSumExp,
    Max,
    Norm1,
    Norm2,
    NormInf,
    NuclearNorm,
    SpectralNorm,
    SumSquares,
)
from apsmodel.atoms.losses import PositiveSquares
from apsmodel.language.expression import SMOOTH, Constant, Expr
from apsmodel.language.nodes import (
    Combination,
    Elementwise,
    Largest,
    Length,
    MatMul,
    SingularValues,
    SoftMaximum,
    Sum,
    as_expr,
    joined,
)
from apsmodel.structure.parts import Assumptions
from apsmodel.structure.summands import summands


@dataclass(frozen=True)
class Spelt:
    """``sum(weights * node)`` is ``weight * atom + sum(weights * rest)``, where `rest` is smooth."""

    atom: Atom
    weight: float
    rest: Expr | None = None


def weighted(z: Expr, weights: Any, power: float) -> tuple[Expr, float]:
    """Move entrywise weights inside a function that is homogeneous of this power: (argument, weight)."""
    used = weights != 0
    if not used.all():
        z, weights = z[used], weights[used]
    top = float(weights.max())
    return (z if (weights == top).all() else (weights / top) ** (1 / power) * z), top


def as_atom(node: Expr, weights: Any, assumptions: Assumptions, degree: int = SMOOTH) -> Spelt | None:
    """``sum(weights * node)`` as an atom of a map of at most this degree. No weight may be negative."""
    spelt = _spelt(node, weights, assumptions)
    if spelt is not None and spelt.atom.monotonicity == "magnitude":
        inside = _inside(spelt.atom.args[0], "absolute")
        spelt = spelt if inside is None else Spelt(spelt.atom.rebuilt([inside]), spelt.weight, spelt.rest)
    return spelt if spelt is not None and spelt.atom.args[0].degree <= degree else None


def may_hide_a_norm(node: Expr) -> bool:
    """Whether it is one of the smooth functions that some arguments make a norm."""
    return type(node) is Elementwise and node.function.name in ("sqrt", "hypot") and node.degree > 0


def as_norm(node: Expr, assumptions: Assumptions) -> Spelt | None:
    """Such a node as a norm, if it is one that can reach zero."""
    if any(not arg.degree and np.all(assumptions.value(arg)) for arg in node.args):
        return None
    return _spelt(node, np.ones(node.shape), assumptions)


def as_square(node: Expr) -> Expr | None:
    """``(a * z) @ (b * z)`` or ``(a * z) * (b * z)``, for data a and b, written with the square of z.

    Python reads ``0.5 * w @ w`` and ``weights * r * r`` in this way.
    """
    inner = isinstance(node, MatMul) and not node.shape
    if not (inner or _inside(node, "multiply") is not None) or _same(*node.args):
        return None
    for left, a in _scalings(node.args[0]):
        for right, b in _scalings(node.args[1]):
            if left.size > 1 and left.degree and _same(left, right):
                square = left**2
                for scale in (*a, *b):
                    square = scale * square
                return square.sum() if inner else square
    return None


def _scalings(node: Any) -> Iterator[tuple[Expr, tuple[Any, ...]]]:
    """Each way to read the node as an expression times some data, the outermost first."""
    scales: tuple[Any, ...] = ()
    while True:
        yield node, scales
        if isinstance(node, Combination) and len(node.args) == 1 and not node.offset:
            node, scales = node.args[0], (*scales, node.coefficients[0])
        elif isinstance(node, Elementwise) and node.scaling:
            data, rest = sorted(node.args, key=lambda arg: arg.degree)
            node, scales = rest, (*scales, data if node.function.name == "multiply" else 1 / data)
        else:
            return


def _spelt(node: Expr, weights: Any, assumptions: Assumptions) -> Spelt | None:
    top = float(weights.max())
    uniform = bool((weights == top).all())
    if isinstance(node, Max | Largest) and not node.shape:
        z = node.args[0]
        if isinstance(z, SingularValues):
            return Spelt(SpectralNorm(z.args[0]), top)
        inside = _inside(z, "absolute")
        return Spelt(Max(z) if inside is None else NormInf(inside), top)
    if isinstance(node, SumSquares) and (excess := _excess(node.args[0])) is not None:
        return Spelt(PositiveSquares(excess), top)
    if isinstance(node, Atom):
        return Spelt(node, top)
    if isinstance(node, SingularValues) and uniform:
        return Spelt(NuclearNorm(node.args[0]), top)
    if isinstance(node, SoftMaximum) and not node.shape:
        return Spelt(LogSumExp(node.args[0]), top)
    if isinstance(node, Length):
        return _lengths(node.args[0], node.axes, weights)
    if isinstance(node, MatMul) and not node.shape and _same(*node.args):
        return Spelt(SumSquares(node.args[0]), top)
    if not isinstance(node, Elementwise):
        return None
    name, z = node.function.name, node.args[0]
    if name == "absolute":
        z, top = weighted(z, weights, 1.0)
        return Spelt(Norm1(z), top)
    if node.size > 1 and (base := _squared(node)) is not None:
        excess = _excess(base)
        z, top = weighted(base if excess is None else excess, weights, 2.0)
        return Spelt((SumSquares if excess is None else PositiveSquares)(z), top)
    if name == "huber" and node.alias is not None and uniform and type(z) is Constant and not z.shape:
        return Spelt(Huber(node.args[1], float(z.data)), top)
    if name == "hypot":
        return _lengths(_stacked(node.args, node), (0,), weights)
    if name == "sqrt":
        return _root(z, weights, assumptions)
    return _logarithm(node, top) if uniform else None


def _inside(node: Expr, name: str) -> Expr | None:
    return node.args[0] if isinstance(node, Elementwise) and node.function.name == name else None


def _excess(node: Expr) -> Expr | None:
    """z, if the node is max(z, 0) or, up to its sign, min(-z, 0)."""
    if isinstance(node, Elementwise) and node.function.name in ("maximum", "minimum"):
        for zero, z in (node.args, node.args[::-1]):
            if type(zero) is Constant and z.shape == node.shape and not np.any(zero.data):
                return z if node.function.name == "maximum" else -z
    return None


def _squared(node: Expr) -> Expr | None:
    if _inside(node, "multiply") is not None and _same(*node.args):
        return node.args[0]
    return _inside(node, "square")


def _same(a: Any, b: Any, *, depth: int = 8) -> bool:
    """Whether two short expressions were written alike."""
    if a is b:
        return True
    if type(a) is not type(b) or a.shape != b.shape or len(a.args) != len(b.args) or not depth:
        return False
    if type(a) is Constant:
        return a.data is b.data or (isinstance(a.data, np.ndarray | float) and np.array_equal(a.data, b.data))
    if type(a) is Combination:
        alike = (a.coefficients, a.offset) == (b.coefficients, b.offset)
    else:
        alike = type(a) is MatMul or (type(a) is Elementwise and a.function is b.function)
    return alike and all(_same(p, q, depth=depth - 1) for p, q in zip(a.args, b.args, strict=True))


def _stacked(items: Any, like: Expr) -> Expr:
    return as_expr([np.broadcast_to(item, like.shape) for item in items])


def _lengths(z: Expr, axes: tuple[int, ...], weights: Any) -> Spelt | None:
    top = float(weights.max())
    if len(axes) == z.ndim:
        return Spelt(Norm2(z), top)
    if len(axes) > 1:
        return None
    scaled = z if (weights == top).all() else np.expand_dims(weights / top, axes[0]) * z
    return Spelt(GroupNorm(scaled, axis=axes[0]), top)


def _root(inside: Expr, weights: Any, assumptions: Assumptions) -> Spelt | None:
    """The square root of a sum of squares is a norm."""
    if inside.shape:
        if isinstance(inside, Sum) and (base := _squared(inside.args[0])) is not None:
            return _lengths(base, inside.axes, weights)
        bases, stack = [], [inside]
        while stack:
            node = stack.pop()
            if isinstance(node, Combination) and not node.offset and set(node.coefficients) == {1.0}:
                stack += node.args
            elif (base := _squared(node)) is not None:
                bases.append(base)
            else:
                return None
        return _lengths(_stacked(bases, inside), (0,), weights)
    found, offset = summands(inside, assumptions)
    pieces = []
    for summand in found:
        node = summand.node
        whole = isinstance(node, SumSquares) or (
            isinstance(node, MatMul) and not node.shape and _same(*node.args)
        )
        base = node.args[0] if whole else _squared(node)
        if base is None or offset or summand.factor is not None or (summand.weights < 0).any():
            return None
        pieces.append(weighted(base, summand.weights, 2.0))
    if not pieces:
        return None
    top = max(weight for _, weight in pieces)
    return Spelt(Norm2(joined([(w / top) ** 0.5 * z for z, w in pieces])), float(weights) * top**0.5)


def _affine_in(node: Any) -> tuple[Expr, float, float]:
    """(z, a, b) with node = a z + b, for numbers a and b."""
    a, b = 1.0, 0.0
    while isinstance(node, Combination) and len(node.args) == 1:
        node, a, b = node.args[0], a * node.coefficients[0], b + a * node.offset
    return node, a, b


def _logarithm(node: Elementwise, weight: float) -> Spelt | None:
    """log(1 + exp(z)), log(sum(exp(z))) and log(1 + abs(z) / eps)."""
    name = node.function.name
    z: Expr | None
    if name == "logaddexp":
        for zero, z in (node.args, node.args[::-1]):
            if type(zero) is Constant and z.shape == node.shape and not np.any(zero.data):
                return Spelt(Logistic(-z), weight)
    if name not in ("log", "log1p"):
        return None
    inside, a, b = _affine_in(node.args[0])
    b += name == "log1p"
    if (a, b) == (1, 1) and (z := _inside(inside, "exp")) is not None:
        return Spelt(Logistic(-z), weight)
    if a > 0 and b > 0 and (z := _inside(inside, "absolute")) is not None:
        return Spelt(LogSum(z, eps=b / a), weight, as_expr(np.full(node.shape, np.log(b))))
    whole = (a, b) == (1, 0) and isinstance(inside, Sum) and not inside.shape
    if whole and (z := _inside(inside.args[0], "exp")) is not None:
        return Spelt(LogSumExp(z), weight)
    return None
