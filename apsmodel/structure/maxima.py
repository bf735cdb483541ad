"""Recognise a maximum of smooth functions, however it is nested."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from apsmodel.atoms import Max, NormInf
from apsmodel.language.expression import SMOOTH, Expr
from apsmodel.language.functions import ABS, MAXIMUM, MINIMUM, MULTIPLY
from apsmodel.language.nodes import Combination, Concat, Elementwise, Largest, Reshape, Take
from apsmodel.structure.parts import Assumptions

_Wrap = Callable[[Expr], Expr]


def branches(root: Expr, assumptions: Assumptions, whole: bool) -> list[Expr] | None:
    """Smooth expressions whose entrywise maximum is the root. None if there are none such.

    With `whole`, only their largest entry has to equal the root's, and their shapes are free.
    """
    found: list[Expr] = []
    # Each entry says: the root is a maximum that includes wraps(node), increasing in sign * node.
    stack: list[tuple[Expr, float, tuple[_Wrap, ...], bool]] = [(root, 1.0, (), whole)]
    while stack:
        node, sign, wraps, free = stack.pop()
        if node.degree <= SMOOTH:
            for wrap in reversed(wraps):
                node = wrap(node)
            found.append(node)
            continue
        rough = [arg for arg in node.args if arg.degree > SMOOTH]
        function = node.function if isinstance(node, Elementwise) else None
        inner: list[Expr]
        if function is (MAXIMUM if sign > 0 else MINIMUM):
            inner = [arg if free else _spread(arg, node) for arg in node.args]
        elif sign > 0 and (function is ABS or (free and isinstance(node, NormInf))) and not rough:
            inner = [node.args[0], -node.args[0]]
        elif free and (isinstance(node, Concat | Reshape) or (sign > 0 and isinstance(node, Largest | Max))):
            inner = list(node.args)
        elif len(rough) == 1 and (step := _monotone(node, rough[0], assumptions)) is not None:
            wrap, direction, keeps_freedom = step
            stack.append((rough[0], sign * direction, (*wraps, wrap), free and keeps_freedom))
            continue
        else:
            return None
        stack.extend((arg, sign, wraps, free) for arg in reversed(inner))
    return found


def _spread(arg: Any, node: Expr) -> Expr:
    return arg if arg.shape == node.shape else np.broadcast_to(arg, node.shape)  # type: ignore[return-value]


def _monotone(node: Expr, rough: Expr, assumptions: Assumptions) -> tuple[_Wrap, float, bool] | None:
    """The node as a monotone entrywise function of its one nonsmooth argument, with its direction.

    The last item says whether it treats every entry alike, so that it applies to any shape.
    """
    others = [arg for arg in node.args if arg is not rough]
    alike = not any(arg.shape for arg in others)
    if isinstance(node, Take | Reshape):
        return (lambda e: _with(node, e)), 1.0, False
    if isinstance(node, Combination):
        pairs = list(zip(node.coefficients, node.args, strict=True))
        slope = sum(c for c, arg in pairs if arg is rough)
        rest = sum((c * arg for c, arg in pairs if arg is not rough), node.offset)
        return (lambda e: slope * e + rest), float(np.sign(slope) or 1), alike
    if isinstance(node, Elementwise) and node.scaling:
        value = assumptions.value(others[0])
        if (value >= 0).all() or (value <= 0).all():
            scale = others[0] if node.function is MULTIPLY else 1 / others[0]
            return (lambda e: scale * e), 1.0 if (value >= 0).all() else -1.0, alike
    return None


def _with(node: Expr, arg: Expr) -> Expr:
    twin = node.rebuilt([arg])
    twin.degree = arg.degree
    return twin
