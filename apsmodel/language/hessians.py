"""A Hessian as a sum of terms Lᵀ B R: a node's block B between the Jacobians of two of its arguments."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from apsmodel.language.nodes import Unformed
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix, Operator, RowScaled, Selection
from apsmodel.linalg.patterns import FULL

# Work is counted in passes over one entry of an array. These are what other operations cost beside that.
CALL = 2000  # the overhead of one rule
BLAS = 1 / 20  # a multiplication in a product of two dense matrices
SPARSE = 10  # one in a product of two sparse matrices
FEW = 100  # unknowns up to which dense arithmetic beats the overhead of any structure
# A Hessian stays an operator when forming it takes more than both this many gradients and this much work.
_DEAR, _NOTICEABLE = 300, 3e7
_CHUNK = 200_000  # entries of a tall matrix that are scaled at a time, so that they stay in the cache


class Block(NamedTuple):
    """A node's second derivatives in the arguments at two slots. If `mirrored`, these are two arguments."""

    left: int
    right: int
    matrix: Matrix
    mirrored: bool


class Term(NamedTuple):
    """Lᵀ B R. If `mirrored`, its transpose is added too, and otherwise it is symmetric."""

    left: Matrix
    block: Matrix
    right: Matrix
    mirrored: bool


def formed(blocks: Sequence[Block]) -> list[Block]:
    """The blocks, with the entries of those that have put off working them out."""
    return [b._replace(matrix=b.matrix.form()) if type(b.matrix) is Unformed else b for b in blocks]


def is_semidefinite(block: Block) -> bool:
    """Whether the block's form alone shows it."""
    B = block.matrix
    if block.mirrored:
        return False
    return (
        B.semidefinite if type(B) is Unformed else type(B) is Selection and B.whole and B.factors.min() >= 0
    )


def merged(terms: Sequence[Term]) -> list[Term]:
    """The terms, with all that have the form Aᵀ diag(d) A for one dense A added into one."""
    weights: dict[int, tuple[Array, Array]] = {}
    rest = []
    for term in terms:
        (a, A), (b, other) = _unscaled(term.left), _unscaled(term.right)
        if A is other and type(A) is np.ndarray and type(term.block) is Selection and term.block.whole:
            d = (1 + term.mirrored) * a * b * term.block.factors
            weights[id(A)] = A, d + weights[id(A)][1] if id(A) in weights else d
        else:
            rest.append(term)
    return rest + [Term(A, linear.diagonal(d), A, False) for A, d in weights.values()]


def work(terms: Sequence[Term], n: int) -> float:
    """What `total` would cost. It is infinite if that needs an operator's entries, or too much memory."""
    cost, filled = 0.0, 0.0
    for left, block, right, _ in terms:
        if Operator in (type(left), type(right)):
            return np.inf
        a, b = _widths(left), _widths(right)
        if type(block) is Operator or linear.is_dense(block):
            products = float(a.sum()) * float(b.sum())
            if type(block) is Operator:
                cost += min(n, block.shape[1]) * (CALL + SPARSE * sum(block.shape))
        else:
            products = float(a @ (_pattern(block) @ b))
        if linear.is_dense(left) and linear.is_dense(right):
            cost += BLAS * (left.shape[0] * n * n + linear.entries(block) * n) + linear.entries(right) + n * n
        elif type(left) is Selection and type(right) is Selection:
            cost += products
        else:
            cost += products * (1 if linear.is_dense(left) or linear.is_dense(right) else SPARSE)
        cost, filled = cost + 5 * CALL, filled + products
    return cost if min(filled, n * n) <= linear.MAX_ENTRIES else np.inf


def planned_work(products: int, terms: int) -> float:
    """The work of a sum of terms whose patterns are planned, and which takes this many products."""
    return SPARSE * products + 5 * CALL * terms


def is_dear(work: float, gradient_work: float) -> bool:
    """Whether a Hessian that takes this much work to form is better known by its products."""
    return work > max(_NOTICEABLE, _DEAR * gradient_work)


def total(terms: Sequence[Term], n: int) -> Matrix:
    """The sum of the terms, dense or CSR."""
    small = n <= FEW
    parts = []
    for term in terms:
        part = _small(term) if small else _large(term)
        parts.append(part + part.T if term.mirrored else part)
    if small or any(type(part) is np.ndarray for part in parts):
        return sum(map(linear.dense, parts), np.zeros((n, n)))
    H = sp.csr_array(sum(parts, sp.csr_array((n, n))))
    return H.toarray() if FULL * H.nnz > n * n else H


def _small(term: Term) -> Array:
    if linear.is_small(term.left) and linear.is_small(term.right):
        return linear.dense(term.left).T @ (term.block @ linear.dense(term.right))
    return linear.dense(_large(term))


def _large(term: Term) -> Matrix:
    left, block, right, _ = term
    if left is right and type(left) is np.ndarray and type(block) is Selection and block.whole:
        return _gram(left, block.factors)
    if type(block) is Operator and right.shape[1] < block.shape[1]:
        inner = block @ linear.dense(right)
    else:
        inner = _times(linear.dense(block) if type(block) is Operator else block, right)
    return _times(_plain(left).T if not _is_identity(left) else left, inner)


def _times(A: Matrix, B: Matrix) -> Matrix:
    return _plain(B) if _is_identity(A) else _plain(A) if _is_identity(B) else _plain(A) @ _plain(B)


def _gram(A: Array, d: Array) -> Array:
    """Aᵀ diag(d) A. With no negative weight, BLAS does half the work."""
    H = np.zeros((A.shape[1],) * 2)
    rows = max(_CHUNK // A.shape[1], A.shape[1])
    root = np.sqrt(d) if d.min() >= 0 else None
    for start in range(0, len(A), rows):
        part = slice(start, start + rows)
        scaled = A[part] * (d if root is None else root)[part, None]
        H += scaled.T @ (A[part] if root is None else scaled)
    return H


def _is_identity(J: Matrix) -> bool:
    return type(J) is Selection and J.scale is None and J.whole


def _plain(J: Matrix) -> Matrix:
    """J as something that NumPy or SciPy can multiply."""
    return linear.sparse(J) if type(J) is Selection else linear.dense(J) if type(J) is RowScaled else J


def _unscaled(J: Matrix) -> tuple[Any, Matrix]:
    return (J.scale, J.base) if type(J) is RowScaled else (1.0, J)


def _widths(J: Matrix) -> Array:
    """How many entries each row holds."""
    if sp.issparse(J):
        return np.diff(linear.sparse(J).indptr).astype(float)
    return np.full(J.shape[0], 1.0 if type(J) is Selection else float(J.shape[1]))


def _pattern(B: Matrix) -> Matrix:
    """A sparse block with ones for its entries."""
    if type(B) is Selection:
        return Selection(B.index, B.shape[1])
    B = linear.sparse(B)
    return sp.csr_array((np.ones(B.nnz), B.indices, B.indptr), shape=B.shape)
