"""Build selections, and bring together the branches that the user wrote in separate terms.

``r * (tau - (r < 0))`` and ``m * a + ~m * b`` are continuous, although each factor or term jumps. Gathered
into one `Where`, they can be seen to be so.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from apsmodel.language import arithmetic
from apsmodel.language.expression import BUILDERS, Comparison, Constant, Expr, walk
from apsmodel.language.functions import ABS, DIVIDE, MULTIPLY, SQUARE
from apsmodel.language.nodes import Combination, Elementwise, MatMul, Reshape, Sum, Take, as_expr
from apsmodel.language.selection import Condition, Order, Pick, Sort, Where

_NEARBY_TERMS = 12  # how many terms of a sum are searched for the two sides of one mask
_SETTINGS = ("function", "coefficients", "offset", "index", "axes", "axis", "strict", "data")
_COMPARABLE = (Combination, Elementwise, MatMul, Take, Reshape, Sum, Condition, Where, Sort, Constant)


def same(a: Expr, b: Expr) -> bool:
    """Whether two expressions are the same operations on the same variables and on equal data."""
    pairs, seen = [(a, b)], set()
    while pairs:
        a, b = pairs.pop()
        if a is b or (id(a), id(b)) in seen:
            continue
        seen.add((id(a), id(b)))
        if type(a) is not type(b) or type(a) not in _COMPARABLE or a.shape != b.shape:
            return False
        if len(a.args) != len(b.args) or not all(_equal(vars(a).get(k), vars(b).get(k)) for k in _SETTINGS):
            return False
        pairs += zip(a.args, b.args, strict=True)
    return True


def _equal(a: Any, b: Any) -> bool:
    return a is b or (isinstance(a, np.ndarray | np.generic | tuple | int | float) and np.array_equal(a, b))


def opposite(a: Expr, b: Expr) -> bool:
    """Whether a is -b, as the switches of ``u > v`` and ``u <= v`` are."""
    (first, offset), (second, other) = _terms(a), _terms(b)
    return (
        offset == -other
        and len(first) == len(second)
        and all(c == -d and same(u, v) for (c, u), (d, v) in zip(first, second, strict=True))
    )


def _terms(node: Expr) -> tuple[list[tuple[float, Expr]], float]:
    """The last few terms of a sum with their coefficients, and its offset."""
    terms: list[tuple[float, Expr]] = []
    offset, stack = 0.0, [(1.0, node)]
    while stack:
        weight, node = stack.pop()
        if type(node) is Combination and len(terms) + len(stack) < _NEARBY_TERMS:
            offset += weight * node.offset
            stack += [(weight * c, arg) for c, arg in zip(node.coefficients, node.args, strict=True)]
        else:
            terms.append((weight, node))
    return terms[::-1], offset


def _number(node: Expr) -> float | None:
    return float(node.data) if type(node) is Constant and not node.shape else None


def _settled(branch: Any, condition: Any, holds: bool) -> Expr:
    """The branch without a choice of its own that the condition decides, as after ``a[m] = u; a[~m] = v``."""
    if type(branch) is Where and not branch.logical:
        inner: Any = branch.args[0]
        reverse = inner.strict != condition.strict
        if (opposite if reverse else same)(branch.switch, condition.args[0]):
            taken = branch.args[1 if holds != reverse else 2]
            return taken if taken.shape == branch.shape else branch
    return branch


def _chosen(condition: Expr, a: Any, b: Any) -> Where:
    args = condition, _settled(as_expr(a), condition, True), _settled(as_expr(b), condition, False)
    for pair in itertools.combinations(args, 2):
        arithmetic.broadcast(*pair)  # raises if the shapes do not fit
    return Where(*args)


def where(test: Any, a: Any, b: Any) -> Any:
    """``np.where`` for a test that is a comparison, a mask made of comparisons, data or any expression."""
    if type(test) is Comparison:
        left, right = test.args
        gap = left if _number(right) == 0 else left - right
        if test.relation == "==":
            return _chosen(Condition(abs(gap), strict=True), b, a)
        return _chosen(Condition(gap if test.relation == ">=" else -gap, test.strict), a, b)
    test = as_expr(test)
    if (number := _number(test)) is not None:
        return as_expr(a if number else b)
    if is_step(test):
        condition, first, second = test.args
        return _chosen(condition, where(first, a, b), where(second, a, b))
    if type(test) is Constant:
        return BUILDERS[np.where](test.data, as_expr(a), as_expr(b))
    return _chosen(Condition(abs(test), strict=True), a, b)


def mask(test: Any, a: Any = 1.0, b: Any = 0.0) -> Expr:
    """The same as `where`, for branches that stand for bools."""
    node = where(test, a, b)
    if type(node) is Where:
        node.logical = True
    return node


BUILDERS[Comparison] = mask


def is_step(node: Expr) -> bool:
    """Whether it is a choice among constants, such as a mask or a sign."""
    return type(node) is Where and all(not arg.degree or is_step(arg) for arg in node.args[1:])


def gathered(roots: Sequence[Expr]) -> list[Expr]:
    """Equal expressions, with masks multiplied out, their two sides joined, and sorts by index made plain."""
    nodes = walk(roots)
    if not any(type(node) in (Where, Pick) for node in nodes):
        return list(roots)
    new: dict[Expr, Expr] = {}
    for node in nodes:
        twin = node.rebuilt([new.get(a, a) for a in node.args]) if any(a in new for a in node.args) else node
        if node.degree and (rule := _RULES.get(type(node))):
            twin = rule(twin)
        if twin is not node:
            new[node] = twin
    return [new.get(root, root) for root in roots]


def _inside(choice: Expr, operation: Callable[[Expr], Expr]) -> Expr:
    """The operation applied to each branch of a step or of a product with a mask."""
    if not (is_step(choice) or getattr(choice, "masked", False)):
        return operation(choice)
    condition, a, b = choice.args
    node = Where(condition, _inside(a, operation), _inside(b, operation))
    node.masked = True
    return node


def _applied(node: Any, args: Sequence[Expr]) -> Expr:
    """An entrywise node on other arguments, which may have smaller shapes and lower degrees."""
    if all(type(arg) is Constant for arg in args):
        with np.errstate(all="ignore"):
            return Constant(node.evaluate(*[arg.evaluate() for arg in args]))
    shape = np.broadcast_shapes(*[arg.shape for arg in args])
    if type(node) is Combination:
        return Combination(tuple(args), node.coefficients, node.offset, shape, max(a.degree for a in args))
    if node.function is MULTIPLY:
        for factor, other in (args, args[::-1]):
            if (number := _number(factor)) is not None:
                return arithmetic.scaled(other, number) if number else Constant(np.zeros(shape)[()])
    return Elementwise(node.function, tuple(args), shape)


def _dotted(node: Any) -> Expr:
    """An inner product with a mask or a sign, as the sum of an entrywise one."""
    a, b = node.args
    if node.shape or not (is_step(a) or is_step(b)):
        return node
    return _distributed(Elementwise(MULTIPLY, (a, b), a.shape)).sum()


def _distributed(node: Any) -> Expr:
    """An entrywise operation moved into the branches of a step, or a product into those of a mask."""
    function = getattr(node, "function", None)
    for i, arg in enumerate(node.args):
        before, after = node.args[:i], node.args[i + 1 :]
        scaling = type(node) is Combination and len(node.args) == 1 and not node.offset
        linear = function is MULTIPLY or (function is DIVIDE and i == 0) or scaling
        fixed = not any(other.degree for other in before + after)
        if (is_step(arg) and (linear or fixed)) or (linear and getattr(arg, "masked", False)):
            return _inside(arg, lambda branch: _applied(node, [*before, branch, *after]))  # noqa: B023
    return node


def _summed(node: Any) -> Expr:
    """A sum in which the terms under a mask and under its complement are one term."""
    node = _distributed(node)
    if type(node) is not Combination or len(node.args) == 1:
        return node
    terms, offset = _terms(node)
    under = [(k, term.args[0] if type(term) is Sum else term) for k, (_, term) in enumerate(terms)]
    choices = [(k, choice) for k, choice in under if is_step(choice) or getattr(choice, "masked", False)]
    for (i, first), (j, second) in itertools.combinations(choices, 2):
        (c, u), (d, v) = terms[i], terms[j]
        alike = type(u) is type(v) and (u is first or (first.shape, u.axes) == (second.shape, v.axes))  # type: ignore[attr-defined]
        if alike and (both := _joined(c, first, d, second)) is not None:
            rest = [term for k, term in enumerate(terms) if k not in (i, j)]
            coefficients, args = zip(*rest, (1.0, both if u is first else u.rebuilt([both])), strict=True)
            if len(args) == 1:
                return arithmetic.scaled(args[0], 1.0, offset)
            return _summed(Combination(args, coefficients, offset, node.shape, node.degree))
    return node


def _joined(c: float, first: Any, d: float, second: Any) -> Where | None:
    """``c * first + d * second`` as one choice, if the two turn on the same switch."""
    (condition, *ours), (other, *theirs) = first.args, second.args
    if condition.strict != other.strict and opposite(first.switch, second.switch):
        theirs.reverse()
    elif not same(condition, other):
        return None

    def total(a: Expr, b: Expr) -> Expr:
        parts = [weight * e for weight, e in ((c, a), (d, b)) if not _is_zero(e)] or [a]
        result = sum(parts[1:], parts[0])
        return _summed(result) if type(result) is Combination else result

    node = Where(condition, *map(total, ours, theirs))
    node.masked = True
    return node if node.shape == np.broadcast_shapes(first.shape, second.shape) else None


def _is_zero(node: Expr) -> bool:
    return type(node) is Constant and not np.any(node.data)


def _entrywise(node: Any) -> Expr:
    """Also: the squares or magnitudes of entries that were picked in order of magnitude are sorted ones."""
    arg = node.args[0]
    if type(arg) is Pick and node.function in (ABS, SQUARE):
        inner = arg.rebuilt([arithmetic.apply(node.function, arg.args[0]), arg.args[1]])
        if (plain := _picked(inner)) is not inner:
            return plain
    return _distributed(node)


def _picked(node: Any) -> Expr:
    """Entries that are picked by their own order, as in ``a[np.argsort(a)[:k]]``, taken from a `Sort`."""
    arg, index = node.args
    order, entries = entries_of_order(index)
    key, sign = order.args[0], 1
    if type(key) is Combination and key.coefficients == (-1,) and not _rises_with(arg, key):
        key, sign = key.args[0], -1
    if key.size != arg.size or not _rises_with(arg, key):
        return node
    length, stride = key.shape[order.axis], int(np.prod(key.shape[order.axis + 1 :]))
    ranks = entries // stride % length
    if node.stride != stride or (node.offsets != entries - stride * ranks).any():
        return node
    ranks = ranks if sign > 0 else length - 1 - ranks
    return Take(Sort(arg.reshape(key.shape), order.axis), node.offsets + stride * ranks)


def entries_of_order(index: Expr) -> tuple[Any, Any]:
    """The `Order` of which this is some entries, and their flat positions in it. None if there is none."""
    steps = []
    while type(index) in (Take, Reshape):
        steps.append(index)
        index = index.args[0]
    if type(index) is not Order:
        return None, None
    entries = np.arange(index.size).reshape(index.shape)
    for step in reversed(steps):
        entries = step.evaluate(entries)
    return index, entries


def _rises_with(a: Expr, b: Expr) -> bool:
    """Whether the entries of a and b are always in the same order."""
    a, b = (e.args[0] if type(e) is Reshape else e for e in (a, b))
    magnitudes = all(type(e) is Elementwise and e.function in (ABS, SQUARE) for e in (a, b))
    return same(a, b) or (magnitudes and same(a.args[0], b.args[0]))


_RULES: dict[type, Callable[[Any], Expr]] = {
    MatMul: _dotted,
    Combination: _summed,
    Elementwise: _entrywise,
    Pick: _picked,
}
