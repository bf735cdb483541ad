"""CVXPY's atoms as expressions. Each rule takes the CVXPY node and its translated arguments."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy import special

from apsmodel.atoms import (
    CVaR,
    Huber,
    LogDet,
    LogSumExp,
    MaxEigenvalue,
    NuclearNorm,
    SpectralNorm,
    SumSquares,
)
from apsmodel.atoms.eigenvalues import TopEigenvalues
from apsmodel.bridges.cvxpy_cones import Support
from apsmodel.language.complexes import real_form
from apsmodel.language.domains import VALID, within
from apsmodel.language.expression import Expr, build, is_complex
from apsmodel.language.matrices import Logarithm, PerronRoot
from apsmodel.language.nodes import as_expr

Rule = Callable[..., Any]


def _entrywise(function: Rule) -> Rule:
    return lambda node, *args: function(*args)


def _folded(function: Rule) -> Rule:
    return lambda node, *args: functools.reduce(function, args)


def _along(function: Rule) -> Rule:
    return lambda node, z: function(z, axis=node.axis)


def _rearranged(node: Any, *args: Any) -> Any:
    """An atom that only moves entries. Run on their numbers, it shows where, in CVXPY's own order."""
    ends = np.cumsum([1] + [arg.size for arg in node.args])
    numbered = [
        np.arange(first, first + arg.size, dtype=float).reshape(arg.shape)
        for first, arg in zip(ends, node.args, strict=False)
    ]
    moved = node.numeric(numbered)
    index = np.asarray(moved.toarray() if sp.issparse(moved) else moved).astype(int).reshape(node.shape)
    entries = [np.ravel(arg) for arg in args]
    return np.concatenate(entries)[index - 1] if index.all() else np.concatenate([[0.0], *entries])[index]


def _positive(z: Any) -> Any:
    """z, and NaN where it is negative. Past a pole, a formula would be finite again."""
    return within(z, z, VALID) if isinstance(z, Expr) and z.degree else z


def _power(node: Any, z: Expr, p: Any) -> Any:
    return np.sqrt(z) if isinstance(p, float) and p == 0.5 else (_positive(z) if node.p.value < 0 else z) ** p


def _p_norm(node: Any, z: Expr) -> Expr:
    p = float(node.p)
    if p == 2:
        return np.linalg.norm(z.ravel() if node.axis is None else z, axis=node.axis)
    return ((abs(z) if p >= 1 else _positive(z)) ** p).sum(axis=node.axis) ** (1 / p)


def _lines(node: Any, z: Expr) -> Expr:
    """The argument with one row for each entry of a reduction's result. A row is in CVXPY's order."""
    axes = list(range(z.ndim)) if node.axis is None else [k % z.ndim for k in np.atleast_1d(node.axis)]
    return z.transpose([k for k in range(z.ndim) if k not in axes] + axes[::-1]).reshape(node.size, -1)


def _log_sum_exp(node: Any, z: Expr) -> Expr:
    return LogSumExp(z) if node.size == 1 else build(special.logsumexp, z, node.axis)


def _sum_largest(node: Any, z: Expr) -> Any:
    count = z.size // node.size
    k = min(float(node.k), count)
    return [k * CVaR(line, alpha=1 - k / count) for line in _lines(node, z)]


def _sorted_product(node: Any, z: Expr, weights: Any) -> Any:
    weights = np.concatenate([np.ravel(weights), np.zeros(z.size - np.size(weights))])
    return np.sort(z.ravel()) @ np.sort(weights)


def _geometric_mean(node: Any, z: Expr) -> Expr:
    lines = _lines(node, z) if hasattr(node, "axis") else z.T.reshape(1, -1)
    kept = np.flatnonzero(
        getattr(node, "_keep", np.ones(lines.shape[1]))
    )  # those of weight zero are left out
    return np.exp(np.log(lines[:, kept]) @ np.array(node.w, float))


def _running(combine: Rule) -> Rule:
    """Each entry combined with all before it, in as many steps as it takes to double up to the length."""

    def rule(node: Any, z: Any) -> Any:
        lines, step = z.ravel() if node.axis is None else np.moveaxis(z, node.axis, 0), 1
        while step < len(lines):
            lines, step = np.concatenate([lines[:step], combine(lines[step:], lines[:-step])]), 2 * step
        return np.moveaxis(lines, 0, node.axis or 0)

    return rule


def _quadratic_over_linear(node: Any, z: Any, y: Any) -> Expr:
    if node.size == 1 and isinstance(z, Expr):
        return SumSquares(z) / _positive(y)
    return np.sum(abs(z) ** 2, axis=getattr(node, "axis", None)) / _positive(y)


# Functions of matrices.


def hermitian_part(Z: Any) -> Any:
    """(Z + Zᴴ) / 2, of each matrix in a stack."""
    return (Z + np.conj(Z).swapaxes(-1, -2)) / 2


def _of_each(atom: Rule) -> Rule:
    def rule(node: Any, Z: Expr) -> Any:
        # A PSD variable is given as it is, so that the atom is seen to be of the matrix in the constraint.
        Z = Z if getattr(node.args[0], "attributes", {}).get("PSD") else hermitian_part(Z)
        return atom(node, Z) if Z.ndim == 2 else [atom(node, M) for M in Z.reshape(-1, *Z.shape[-2:])]

    return rule


def _top_eigenvalues(node: Any, Z: Expr) -> Expr:
    k = float(node.k)
    return TopEigenvalues(real_form(Z), k=2 * k) / 2 if Z.is_complex else TopEigenvalues(Z, k=k)


def _whitened(P: Any, X: Any = None) -> Any:
    """L⁻¹ X, where P = L Lᴴ. It is NaN unless P is positive definite."""
    L = np.linalg.cholesky(hermitian_part(P))
    return np.linalg.inv(L) if X is None else np.linalg.solve(L, X)


def _generalised_largest(node: Any, A: Any, B: Any) -> Expr:
    W = _whitened(B)
    return MaxEigenvalue(hermitian_part(W @ A @ np.conj(W).T))


def _condition_number(node: Any, A: Expr) -> Expr:
    return MaxEigenvalue(hermitian_part(A)) * _generalised_largest(node, np.eye(len(A)), A)


def _entropy(Z: Any) -> Any:
    values = np.linalg.eigvalsh(hermitian_part(Z))
    return special.entr(values if isinstance(Z, Expr) else np.maximum(values, 0)).sum()


def _relative_entropy(node: Any, X: Any, Y: Any) -> Any:
    if not is_complex([X, Y]):
        return -_entropy(X) - (X * Logarithm(as_expr(hermitian_part(Y)))).sum()
    return -_entropy(X) - (real_form(X) * Logarithm(real_form(hermitian_part(Y)))).sum() / 2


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
    "Prod": lambda node, z: np.prod(_lines(node, z), axis=1),
    "cummax": _running(np.maximum),
    "cumprod": _running(operator.mul),
    "index": lambda node, z: z[node._orig_key],
    "transpose": lambda node, z: np.transpose(z, node.axes),
    "reshape": lambda node, z: (
        z.reshape(node.shape) if node.order == "C" else z.T.reshape(node.shape[::-1]).T
    ),
    "kron": _entrywise(np.kron),
    "real": _entrywise(np.real),
    "imag": _entrywise(np.imag),
    "conj": _entrywise(np.conj),
    "Wrap": lambda node, z: z,
    "one_minus_pos": lambda node, z: 1 - z,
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
    "QuadForm": lambda node, z, P: np.real(np.conj(z).ravel() @ (P @ z.ravel())),
    "dotsort": _sorted_product,
    "dist_ratio": lambda node, z, a, b: np.linalg.norm(z - a) / np.linalg.norm(z - b),
    "gmatmul": lambda node, Z, A: np.exp(A @ np.log(Z)),
    "log_det": _of_each(lambda node, Z: LogDet(Z)),
    "lambda_max": _of_each(lambda node, Z: MaxEigenvalue(Z)),
    "lambda_sum_largest": _of_each(_top_eigenvalues),
    "gen_lambda_max": _generalised_largest,
    "condition_number": _condition_number,
    "MatrixFrac": lambda node, X, P: SumSquares(_whitened(P, X)),
    "tr_inv": lambda node, P: SumSquares(_whitened(P)),
    "von_neumann_entr": _entrywise(_entropy),
    "quantum_rel_entr": _relative_entropy,
    "eye_minus_inv": lambda node, Z: np.linalg.inv(np.eye(len(Z)) - Z),
    "pf_eigenvalue": _entrywise(PerronRoot),
    "SuppFuncAtom": lambda node, y: Support(y, source=node._parent),
}
RULES |= dict.fromkeys(("Trace", "trace"), lambda node, z: np.diagonal(z, 0, -2, -1).sum(-1))
RULES |= dict.fromkeys(("conv", "convolve"), lambda node, a, b: np.convolve(np.ravel(a), np.ravel(b)))
RULES |= dict.fromkeys(("Promote", "broadcast_to"), lambda node, z: np.broadcast_to(z, node.shape))
RULES |= dict.fromkeys(
    ("special_index", "Hstack", "Vstack", "Concatenate", "diag_vec", "diag_mat", "upper_tri"),
    _rearranged,
)
# The settings that may be CVXPY parameters. Each is given to the rule after the arguments.
SETTINGS = {"huber": "M", "Power": "p", "power": "p", "gmatmul": "A"}
# These broadcast by themselves, so a scalar that CVXPY has spread out for them can stay a scalar.
BROADCASTING = ("AddExpression", "multiply", "DivExpression", "maximum", "minimum")
