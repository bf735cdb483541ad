"""CVXPY's atoms as expressions. Each rule takes the CVXPY node and its translated arguments."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy import special

from apsmodel.atoms import CVaR, Huber, LogSumExp, NuclearNorm, SpectralNorm, SumSquares
from apsmodel.language.expression import Expr
from apsmodel.language.nodes import as_expr, joined

Rule = Callable[..., Any]


def _entrywise(function: Rule) -> Rule:
    return lambda node, *args: function(*args)


def _folded(function: Rule) -> Rule:
    return lambda node, *args: functools.reduce(function, args)


def _along(function: Rule) -> Rule:
    return lambda node, z: function(z, axis=node.axis)


def _rearranged(node: Any, *args: Any) -> Expr:
    """An atom that only moves entries. Run on their numbers, it shows where, in CVXPY's own order."""
    ends = np.cumsum([1] + [arg.size for arg in node.args])
    numbered = [
        np.arange(first, first + arg.size, dtype=float).reshape(arg.shape)
        for first, arg in zip(ends, node.args, strict=False)
    ]
    moved = node.numeric(numbered)
    index = np.asarray(moved.toarray() if sp.issparse(moved) else moved).astype(int).reshape(node.shape)
    entries = [as_expr(arg) for arg in args]
    if index.all():
        return joined(entries)[index - 1]
    return joined([as_expr(0.0), *entries])[index]


def _kron(node: Any, a: Any, b: Any) -> Expr:
    a, b = as_expr(a), as_expr(b)
    return (a[:, None, :, None] * b[None, :, None, :]).reshape(node.shape)


def _convolution(node: Any, kernel: Any, z: Expr) -> Any:
    taps = as_expr(kernel).ravel()
    shifts = (sp.eye_array(node.size, z.size, k=-k, format="csr") for k in range(taps.size))
    return sum(tap * (shift @ z.ravel()) for tap, shift in zip(taps, shifts, strict=True))


def _power(node: Any, z: Expr, p: Any) -> Any:
    return np.sqrt(z) if isinstance(p, float) and p == 0.5 else z**p


def _p_norm(node: Any, z: Expr) -> Expr:
    p = float(getattr(node, "original_p", node.p))
    if p == 2:
        return np.linalg.norm(z.ravel() if node.axis is None else z, axis=node.axis)
    return ((abs(z) if p > 1 else z) ** p).sum(axis=node.axis) ** (1 / p)


def _lines(node: Any, z: Expr) -> Expr:
    """The argument as a matrix, with one row for each entry of a reduction's result."""
    axis = getattr(node, "axis", None)
    axes = list(range(z.ndim)) if axis is None else [k % z.ndim for k in np.atleast_1d(axis)]
    return z.transpose([k for k in range(z.ndim) if k not in axes] + axes).reshape(node.size, -1)


def _log_sum_exp(node: Any, z: Expr) -> Expr:
    return LogSumExp(z) if node.size == 1 else _folded(np.logaddexp)(node, *_lines(node, z).T)


def _sum_largest(node: Any, z: Expr) -> Any:
    count = z.size // node.size
    k = min(float(node.k), count)
    return [k * CVaR(line, alpha=1 - k / count) for line in _lines(node, z)]


def _geometric_mean(node: Any, z: Expr) -> Expr:
    # CVXPY matches the weights to the entries in Fortran order, and leaves out those of weight zero.
    lines = _lines(node, z.T if node.size == 1 else z)
    kept = np.flatnonzero(getattr(node, "_keep", np.ones(lines.shape[1])))
    return np.exp(np.log(lines[:, kept]) @ np.array(node.w, float))


def _quadratic_over_linear(node: Any, z: Expr, y: Any) -> Expr:
    z = as_expr(z)
    return (SumSquares(z) if node.size == 1 else (z**2).sum(axis=node.axis)) / y


def total_huber(z: Expr, width: Any) -> Expr:
    """CVXPY's huber is z² near zero, which is twice ours."""
    return 2 * Huber(z, delta=width)


RULES: dict[str, Rule] = {
    "AddExpression": _folded(operator.add),
    "NegExpression": _entrywise(operator.neg),
    "multiply": _entrywise(operator.mul),
    "DivExpression": _entrywise(operator.truediv),
    "MulExpression": lambda node, a, b: a @ b if all(arg.shape for arg in node.args) else a * b,
    "Sum": _along(np.sum),
    "cumsum": _along(np.cumsum),
    "Prod": _along(np.prod),
    "Trace": _entrywise(np.trace),
    "trace": _entrywise(np.trace),
    "index": lambda node, z: z[node._orig_key],
    "transpose": lambda node, z: np.transpose(z, node.axes),
    "reshape": lambda node, z: (
        z.reshape(node.shape) if node.order == "C" else z.T.reshape(node.shape[::-1]).T
    ),
    "kron": _kron,
    "conv": _convolution,
    "convolve": _convolution,
    "abs": _entrywise(abs),
    "exp": _entrywise(np.exp),
    "log": _entrywise(np.log),
    "log1p": _entrywise(np.log1p),
    "entr": _entrywise(special.entr),
    "kl_div": _entrywise(special.kl_div),
    "rel_entr": _entrywise(special.rel_entr),
    "logistic": lambda node, z: np.logaddexp(0.0, z),
    "xexp": lambda node, z: z * np.exp(z),
    "sin": _entrywise(np.sin),
    "cos": _entrywise(np.cos),
    "tan": _entrywise(np.tan),
    "sinh": _entrywise(np.sinh),
    "tanh": _entrywise(np.tanh),
    "asinh": _entrywise(np.arcsinh),
    "atanh": _entrywise(np.arctanh),
    "normcdf": _entrywise(special.ndtr),
    "Power": _power,
    "power": _power,
    "huber": lambda node, z, width: [total_huber(entry, width) for entry in z.ravel()],
    "maximum": _folded(np.maximum),
    "minimum": _folded(np.minimum),
    "max": _along(np.max),
    "min": _along(np.min),
    "norm1": lambda node, z: abs(z).sum(axis=node.axis),
    "norm_inf": lambda node, z: abs(z).max(axis=node.axis),
    "Pnorm": _p_norm,
    "normNuc": _entrywise(NuclearNorm),
    "sigma_max": _entrywise(SpectralNorm),
    "log_sum_exp": _log_sum_exp,
    "sum_largest": _sum_largest,
    "GeoMean": _geometric_mean,
    "geo_mean": _geometric_mean,
    "quad_over_lin": _quadratic_over_linear,
    "QuadForm": lambda node, z, P: z.ravel() @ (P @ z.ravel()),
}
RULES |= dict.fromkeys(("Promote", "broadcast_to"), lambda node, z: np.broadcast_to(z, node.shape))
RULES |= dict.fromkeys(("Wrap", "real", "conj"), lambda node, z: z)
RULES |= dict.fromkeys(
    ("special_index", "Hstack", "Vstack", "Concatenate", "diag_vec", "diag_mat", "upper_tri"),
    _rearranged,
)
# The settings that may be CVXPY parameters. Each is given to the rule after the arguments.
SETTINGS = {"huber": "M", "Power": "p", "power": "p"}
# These broadcast by themselves, so a scalar that CVXPY has spread out for them can stay a scalar.
BROADCASTING = ("AddExpression", "multiply", "DivExpression", "maximum", "minimum")
