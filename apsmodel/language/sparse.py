"""Sparse matrices whose entries vary, in a fixed pattern, and solves with them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.language.arithmetic import ShapeError
from apsmodel.language.expression import SMOOTH, Expr, Shape, build, is_complex, refuse
from apsmodel.language.maps import SparseInverse
from apsmodel.language.nodes import Blocks, Jacobians, as_expr
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix

_FEW = 100  # up to this many unknowns, a solve's Jacobian is formed, by one more solve for each


def triplets(A: Any) -> tuple[Array, Array, Any]:
    """The rows, columns and values of a sparse or dense matrix, of data or of expressions."""
    if isinstance(A, SparseMatrix):
        return A.rows, A.columns, A.data
    if isinstance(A, Expr):
        return *np.divmod(np.arange(A.size), A.shape[1]), A.ravel()
    cells = sp.coo_array(A)
    return cells.row.astype(int), cells.col.astype(int), cells.data


def is_sparse(A: Any) -> bool:
    """Whether it is a sparse matrix, of data or of expressions."""
    return isinstance(A, SparseMatrix) or sp.issparse(A)


def tally(places: Array, length: int) -> Any:
    """The matrix that adds each entry of a vector into its place."""
    return sp.csr_array((np.ones(len(places)), (places, np.arange(len(places)))), (length, len(places)))


class SparseMatrix(Expr):
    """The matrix with the entries `data` at (`rows`, `columns`). Repeated places are added.

    Its own operators and methods are SciPy's, and never form it. To any other function it is dense.
    With `star`, it stands for one of SciPy's older classes, whose ``*`` is the matrix product.
    """

    is_linear = True

    def __init__(self, rows: Any, columns: Any, data: Any, shape: Shape, star: bool = False) -> None:
        data = as_expr(data)
        if data.is_complex:
            refuse("A sparse matrix of expressions must be real.")
        self.shape, self.star, self.degree = (int(shape[0]), int(shape[1])), star, data.degree
        if not data.shape == np.shape(rows) == np.shape(columns):
            raise ShapeError(f"A sparse matrix has {data.size} entries, for {np.size(rows)} places.")
        self._places, where = np.unique(
            np.ravel_multi_index((rows, columns), self.shape), return_inverse=True
        )
        if not np.array_equal(where, np.arange(data.size)):
            data = tally(where, len(self._places)) @ data
        self.args, (self.rows, self.columns) = (data,), np.divmod(self._places, self.shape[1])

    data = property(lambda self: self.args[0])
    nnz = property(lambda self: len(self.rows))

    def spell(self, args: Sequence[str], typeset: bool) -> str:
        return (r"\mathrm{sparse}" if typeset else "sparse") + f"({args[0]})"

    def evaluate(self, *values: Any) -> Any:
        return np.bincount(self._places, values[0], self.size).reshape(self.shape)

    def push(self, values: Sequence[Any], out: Any, jacobians: Jacobians) -> Matrix:
        return linear.product(tally(self._places, self.size), jacobians[0])

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        return cotangent.ravel()[self._places]

    def _with(self, data: Any) -> SparseMatrix:
        return SparseMatrix(self.rows, self.columns, data, self.shape, self.star)

    def toarray(self) -> Expr:
        """The same matrix, with the operators of an array."""
        return build(np.ravel, self).reshape(self.shape)

    def _itself(self, *_: Any, **options: Any) -> SparseMatrix:
        return self

    tocsr = tocsc = tocoo = todia = asformat = _itself

    def transpose(self) -> SparseMatrix:  # type: ignore[override]
        """The transpose."""
        return SparseMatrix(self.columns, self.rows, self.data, self.shape[::-1], self.star)

    T = property(transpose)

    def __matmul__(self, other: Any) -> Any:
        other = other if is_sparse(other) or is_complex(other) else as_expr(other)
        if len(other.shape) not in (1, 2) or other.shape[0] != self.shape[1]:
            raise ShapeError(f"Shapes {self.shape} @ {other.shape} do not match.")
        if is_sparse(other):
            return _product(self, other, self.star)
        entries = self.data if other.ndim == 1 else self.data[:, None]
        return tally(self.rows, self.shape[0]) @ (entries * other[self.columns])

    def __rmatmul__(self, other: Any) -> Any:
        if is_sparse(other):
            return _product(other, self, isinstance(other, sp.spmatrix))
        return (self.T @ (other if is_complex(other) else as_expr(other)).T).T

    dot = __matmul__

    def multiply(self, other: Any) -> Any:
        """The entrywise product."""
        other = other.toarray() if is_sparse(other) else other
        if not np.ndim(other):
            return self._with(self.data * other)
        return self._with(self.data * np.broadcast_to(other, self.shape)[self.rows, self.columns])

    def __mul__(self, other: Any) -> Any:
        return self @ other if self.star and np.ndim(other) else self.multiply(other)

    def __rmul__(self, other: Any) -> Any:
        return self.__rmatmul__(other) if self.star and np.ndim(other) else self.multiply(other)

    def __truediv__(self, other: Any) -> Any:
        return self.multiply(1 / other)

    def __neg__(self) -> SparseMatrix:
        return self._with(-self.data)

    def __pow__(self, power: Any) -> Any:
        if self.star:
            refuse("A power of a sparse matrix of expressions is not traced. Write it with @.")
        return self._with(self.data**power)

    def __add__(self, other: Any) -> Any:
        if not is_sparse(other):
            return self if type(other) is int and not other else self.toarray() + other
        if other.shape != self.shape:
            raise ShapeError(f"Shapes {self.shape} and {other.shape} do not match entry by entry.")
        rows, columns, data = map(np.concatenate, zip(triplets(self), triplets(other), strict=True))
        return SparseMatrix(rows, columns, data, self.shape, self.star)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name = {np.matmul: "__rmatmul__", np.multiply: "__rmul__"}.get(ufunc)
        if name and method == "__call__" and inputs[1] is self and not options:
            return getattr(self, name)(inputs[0])
        return super().__array_ufunc__(ufunc, method, *inputs, **options)

    def __getitem__(self, key: Any) -> Any:
        numbered = (sp.csr_matrix if self.star else sp.csr_array)(
            (np.arange(1, self.nnz + 1), (self.rows, self.columns)), self.shape
        )[key]
        if not sp.issparse(numbered) or numbered.ndim == 1:
            return np.append(0.0, self.data)[numbered.toarray() if sp.issparse(numbered) else numbered]
        rows, columns, numbers = triplets(numbered)
        return SparseMatrix(rows, columns, self.data[numbers - 1], numbered.shape, self.star)

    def diagonal(self, k: int = 0) -> Any:  # type: ignore[override]
        """A diagonal, as a vector."""
        numbered = sp.csr_array((np.arange(1, self.nnz + 1), (self.rows, self.columns)), self.shape)
        return np.append(0.0, self.data)[numbered.diagonal(k)]

    def sum(self, axis: int | None = None) -> Any:  # type: ignore[override]
        """The sum of all the entries, or along an axis."""
        if axis is None:
            return self.data.sum()
        totals = (self if axis % 2 else self.T) @ np.ones(self.shape[axis])
        return np.expand_dims(totals, axis) if self.star else totals


def _product(A: Any, B: Any, star: bool) -> SparseMatrix:
    """Each entry (i, k) of A meets each entry (k, j) of B."""
    if A.shape[1] != B.shape[0]:
        raise ShapeError(f"Shapes {A.shape} @ {B.shape} do not match.")
    (rows, inner, a), (other, columns, b) = triplets(A), triplets(B)
    left, right, _ = triplets(tally(inner, A.shape[1]).T @ tally(other, A.shape[1]))
    return SparseMatrix(rows[left], columns[right], a[left] * b[right], (A.shape[0], B.shape[1]), star)


class SparseSolve(Expr):
    """The x with A x = b, as a function of the entries of a sparse A, and of the vector b."""

    _last: tuple[Array, SparseInverse] | None = None

    def __init__(self, A: SparseMatrix, b: Expr) -> None:
        self.args, self.shape, self.cells = (A.data, b), b.shape, (A.rows, A.columns)
        self.degree = max(b.degree, A.degree and max(A.degree, SMOOTH))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_last": None}

    def spell(self, args: Sequence[str], typeset: bool) -> str:
        return (r"\mathrm{spsolve}" if typeset else "spsolve") + f"({args[0]}, {args[1]})"

    def _solved(self, data: Array, b: Array, trans: str = "N") -> Array:
        """One factorisation serves the value and all the derivatives at a point."""
        if (last := self._last) is None or not np.array_equal(last[0], data):
            self._last = last = data.copy(), SparseInverse(sp.csc_array((data, self.cells), self.shape * 2))
        try:
            return last[1](b, trans) if np.isfinite(data).all() else b * np.nan
        except RuntimeError:  # it is singular, where a trial point should only be rejected
            return b * np.nan

    def evaluate(self, *values: Any) -> Any:
        return self._solved(*values)

    def _moves(self, vector: Array, side: int) -> Any:
        """The matrix from the entries of A to A @ vector, or for side 1 to A.T @ vector."""
        places, count = self.cells[side], len(self.cells[0])
        return sp.csr_array((vector[self.cells[1 - side]], (places, np.arange(count))), (self.size, count))

    def push(self, values: Sequence[Any], out: Any, jacobians: Jacobians) -> Matrix:
        (data, _), (of_data, of_b) = values, jacobians
        parts = [] if of_b is None else [of_b]
        parts += [] if of_data is None else [linear.product(-self._moves(out, 0), of_data)]
        J = linear.add(parts)
        if J.shape[1] <= _FEW and not isinstance(J, linear.Operator):
            return self._solved(data, linear.dense(J))
        inverse = linear.Operator(
            (self.size, self.size), lambda v: self._solved(data, v), lambda u: self._solved(data, u, "T")
        )
        return linear.product(inverse, J)

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        back = self._solved(values[0], cotangent, "T")
        return back if i else -back[self.cells[0]] * out[self.cells[1]]

    def bend(self, values: Sequence[Any], out: Any, cotangent: Any) -> Blocks:
        if not self.args[0].degree:
            return {}
        data = values[0]
        X, U = self._moves(out, 0), self._moves(self._solved(data, cotangent, "T"), 1)

        def both(v: Array) -> Array:
            return U.T @ self._solved(data, X @ v) + X.T @ self._solved(data, U @ v, "T")

        blocks: Blocks = {(0, 0): linear.Operator((len(data),) * 2, both, both)}
        if self.args[1].degree:
            blocks[0, 1] = linear.Operator(
                (len(data), self.size),
                lambda v: -(U.T @ self._solved(data, v)),
                lambda u: -self._solved(data, U @ u, "T"),
            )
        return blocks
