"""The range of each node, and whether it rises or falls with each of its arguments."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.atoms import Atom, Quantile
from apsmodel.atoms.losses import PositiveSquares
from apsmodel.language.expression import Expr, evaluate
from apsmodel.language.nodes import (
    Combination,
    Concat,
    Elementwise,
    Largest,
    Length,
    Mark,
    MatMul,
    Reshape,
    SoftMaximum,
    Sum,
    Take,
)
from apsmodel.language.selection import Pick, Sort, Where
from apsmodel.structure.parts import Assumptions, has_parameter

# Sets of directions, which join by | and meet by &.
NEITHER, UP, DOWN, BOTH = range(4)

Range = tuple[float, float]  # bounds on every entry
ANY: Range = (-np.inf, np.inf)

_REARRANGED = (Take, Reshape, Concat, Mark, Largest, Sort, Pick, Where)
_INCREASING = frozenset(
    {"exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "sqrt", "cbrt", "sinh", "tanh", "arctan"}
    | {"arcsin", "arcsinh", "arccosh", "arctanh", "expit", "log_expit", "logit", "erf", "erfinv", "ndtr"}
    | {"log_ndtr", "ndtri", "maximum", "minimum", "logaddexp"}
)
_DECREASING = frozenset({"erfc", "erfcx", "arccos"})
_EVEN = frozenset({"absolute", "square", "cosh", "hypot", "i0"})  # and increasing in the magnitudes
_LOSSES = frozenset({"huber", "pseudo_huber"})  # the same, in their second argument
# The functions whose slope is unbounded somewhere: which argument, and at which of its values.
_POLES = {
    **dict.fromkeys(["sqrt", "cbrt", "log", "log2", "log10", "reciprocal"], (0, (0.0,))),
    **dict.fromkeys(["entr", "gamma", "gammaln", "psi"], (0, (0.0,))),
    **dict.fromkeys(["arcsin", "arccos", "arctanh", "erfinv"], (0, (-1.0, 1.0))),
    **dict.fromkeys(["logit", "ndtri"], (0, (0.0, 1.0))),
    **dict.fromkeys(["divide", "xlogy", "rel_entr", "kl_div"], (1, (0.0,))),
    "log1p": (0, (-1.0,)),
    "arccosh": (0, (1.0,)),
}


def times(a: int, b: int) -> int:
    """The directions of a chain of two."""
    return (a if b & UP else 0) | ((a & UP) << 1 | (a & DOWN) >> 1 if b & DOWN else 0)


def of_range(span: Range) -> int:
    """The direction of multiplying by numbers in this range."""
    return UP * (span[1] > 0) | DOWN * (span[0] < 0)


def of_atom(atom: Atom, span: Range) -> int:
    """How an atom moves with an argument in this range."""
    if isinstance(atom, Quantile | PositiveSquares) and atom.monotonicity == "increasing" and span[1] < 0:
        return NEITHER
    if atom.monotonicity == "magnitude":
        return of_range(span) if atom.smooth else _of_magnitude(span)
    return {"increasing": UP, "decreasing": DOWN}.get(atom.monotonicity or "", BOTH)


def _of_magnitude(span: Range) -> int:
    """An absolute value has a slope at zero too."""
    return of_range(span) or BOTH


def direction(node: Expr, i: int, spans: Sequence[Range]) -> int:
    """How the node moves with its argument i, for arguments in these ranges."""
    if isinstance(node, Combination):
        return of_range((node.coefficients[i],) * 2)
    if isinstance(node, (*_REARRANGED, Sum, SoftMaximum)):
        return UP
    if isinstance(node, MatMul):
        return of_range(spans[1 - i])
    if isinstance(node, Length):
        return _of_magnitude(spans[0])
    if isinstance(node, Atom):
        return of_atom(node, spans[0])
    if not isinstance(node, Elementwise):
        return BOTH
    name = node.function.name
    if name in _INCREASING or name in _DECREASING:
        return UP if name in _INCREASING else DOWN
    if name in _EVEN or (name in _LOSSES and i):
        return _of_magnitude(spans[i]) if name in ("absolute", "hypot") else of_range(spans[i])
    if name == "multiply":
        return of_range(spans[1 - i])
    if name == "reciprocal":
        return DOWN
    if name == "divide":
        return times(of_range(spans[0]), DOWN) if i else of_range(spans[1])
    return _of_power(i, *spans) if name == "power" else BOTH


def _of_power(i: int, base: Range, exponent: Range) -> int:
    if i:
        return of_range((base[0] - 1, base[1] - 1))
    if base == (0, 0) and exponent[0] > 1:
        return NEITHER
    if base[0] >= 0:
        return of_range(exponent)
    if exponent[0] != exponent[1] or exponent[0] % 1:
        return BOTH
    return times(of_range(exponent), UP if exponent[0] % 2 else of_range(base))


def is_steep(node: Expr, spans: Sequence[Range]) -> bool:
    """Whether the node's slope, or the slope's own, can be unbounded for arguments in these ranges."""
    if not isinstance(node, Elementwise) or node.scaling:
        return False
    if node.function.name == "power":
        return spans[0][0] <= 0 <= spans[0][1] and (spans[1][0] < 1 or bool(node.args[1].degree))
    i, poles = _POLES.get(node.function.name, (0, ()))
    return any(spans[i][0] <= pole <= spans[i][1] for pole in poles)


def range_of_data(node: Expr, assumptions: Assumptions) -> Range:
    """Of a number that depends on Parameters only the sign is read, so that a new value costs nothing."""
    if has_parameter(node):
        return ANY if node.shape else (-np.inf, 0.0) if assumptions.negative(node) else (0.0, np.inf)
    data = evaluate([node], {})[0]
    if not (sp.issparse(data) or isinstance(data, np.ndarray | np.generic)):
        return ANY
    return _sound(data.min(), data.max())


def range_of(node: Expr, spans: Sequence[Range]) -> Range:
    """The node's range, from those of its arguments."""
    if isinstance(node, Combination):
        terms = [_product((c, c), span) for c, span in zip(node.coefficients, spans, strict=True)]
        return _sound(*(node.offset + sum(ends) for ends in zip(*terms, strict=True)))
    if isinstance(node, _REARRANGED):
        spans = spans[1:] if isinstance(node, Where) else spans[:1] if isinstance(node, Pick) else spans
        return min(span[0] for span in spans), max(span[1] for span in spans)
    if isinstance(node, Sum):
        return _product((node.args[0].size / node.size,) * 2, spans[0])
    if isinstance(node, MatMul):
        terms = [(0.0, np.inf) if node.args[0] is node.args[1] and not node.shape else _product(*spans)]
        return _product((node.args[0].shape[-1],) * 2, terms[0])
    if isinstance(node, Length) or (isinstance(node, Atom) and node.nonnegative):
        return 0.0, np.inf
    return _range_of_function(node, spans) if isinstance(node, Elementwise) else ANY


def _range_of_function(node: Any, spans: Sequence[Range]) -> Range:
    name = node.function.name
    if name == "multiply":
        return _product(*spans)
    if name in ("divide", "reciprocal"):
        low, high = spans[-1]
        if low < 0 < high:
            return ANY
        inverse = (1 / high if high else -np.inf, 1 / low if low else np.inf)
        return _product(spans[0], inverse) if name == "divide" else inverse
    if name in ("sin", "cos"):
        return -1.0, 1.0
    if name in _LOSSES:
        return 0.0, np.inf
    if name in _EVEN or (name == "power" and spans[1][0] == spans[1][1] and spans[1][0] % 2 == 0):
        count = 2 if name == "hypot" else 1
        spans = [(max(low, -high, 0.0), max(-low, high)) for low, high in spans[:count]] + list(spans[count:])
    elif name == "sqrt":
        spans = [(max(spans[0][0], 0.0), spans[0][1])]
    elif not (name in _INCREASING or name in _DECREASING or (name == "power" and spans[0][0] >= 0)):
        return ANY
    # Each of these is monotone in each argument, so its extremes lie at the corners.
    with np.errstate(all="ignore"):
        corners = node.function.value(*np.meshgrid(*np.array(spans, float)))
    return _sound(corners.min(), corners.max())


def _product(a: Range, b: Range) -> Range:
    corners = [p * q if p and q else 0.0 for p in a for q in b]
    return min(corners), max(corners)


def _sound(low: Any, high: Any) -> Range:
    return (float(low), float(high)) if low <= high else ANY
