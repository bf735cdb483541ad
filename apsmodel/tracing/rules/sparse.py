"""scipy.sparse's constructors, for entries that vary, and its solves."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg

from apsmodel.language.arithmetic import ShapeError
from apsmodel.language.expression import Expr, UntraceableError, builds
from apsmodel.language.maps import SparseInverse, linear_map
from apsmodel.language.nodes import as_expr, holds_expressions
from apsmodel.language.sparse import SparseMatrix, SparseSolve, is_sparse, triplets
from apsmodel.tracing.rules.complexes import of_either, operand

CLASSES = [getattr(sp, f"{name}_{kind}") for name in ("csr", "csc", "coo") for kind in ("array", "matrix")]
JOINING = [sp.bmat, sp.block_array, sp.block_diag, sp.hstack, sp.vstack]
TAKE_LISTS = [*CLASSES, *JOINING, sp.diags, sp.diags_array]


class _Numbering:
    """SciPy builds the matrix with a number in place of each entry, which shows where the entry goes."""

    def __init__(self) -> None:
        self.values: list[Any] = []
        self.count = 0

    def __call__(self, item: Any) -> Any:
        if item is None:
            return None
        if type(item) in (list, tuple):
            return [self(inner) for inner in item]
        if is_sparse(item):
            rows, columns, data = triplets(item)
            old = item.star if isinstance(item, SparseMatrix) else isinstance(item, sp.spmatrix)
            numbers = self(data) if len(rows) else []
            return (sp.coo_matrix if old else sp.coo_array)((numbers, (rows, columns)), item.shape, float)
        item = operand(item)
        self.values.append(item.ravel())
        self.count += item.size
        return np.arange(self.count - item.size + 1.0, self.count + 1).reshape(item.shape)

    def read(self, numbered: Any) -> SparseMatrix:
        if numbered.ndim != 2:
            raise UntraceableError("A sparse array of expressions must be a matrix.")
        rows, columns, numbers = triplets(numbered)
        used = numbers > 0
        data = np.concatenate(self.values)[numbers[used].astype(int) - 1]
        return SparseMatrix(
            rows[used], columns[used], data, numbered.shape, isinstance(numbered, sp.spmatrix)
        )


def _placed(function: Any, entries: Any, *args: Any, **options: Any) -> SparseMatrix:
    if holds_expressions([args, list(options.values())]) or "dtype" in options or len(args) > 3:
        raise UntraceableError(f"{function.__name__} is traced in its entries, which are float64.")
    numbering = _Numbering()
    return numbering.read(function(numbering(entries), *args, **options))


for _function in (sp.diags, sp.diags_array, sp.spdiags, *JOINING):
    builds(_function)(partial(_placed, _function))


def _constructed(kind: Any, arg1: Any, shape: Any = None, *, copy: bool = False) -> SparseMatrix:
    if type(arg1) is not tuple:
        return _placed(kind, arg1, shape)
    data, *places = arg1
    if len(places) == 2:  # a compressed form
        return _placed(lambda numbers: kind((numbers, *places), shape), operand(data))
    pattern = sp.coo_array((np.ones(np.shape(places[0][0])), places[0]), shape)
    return SparseMatrix(pattern.row, pattern.col, data, pattern.shape, issubclass(kind, sp.spmatrix))


for _kind in CLASSES:
    builds(_kind)(partial(_constructed, _kind))


@builds(sp.kron)
def _kron(A: Any, B: Any, format: Any = None) -> SparseMatrix:
    A, B = (M if is_sparse(M) else operand(M) for M in (A, B))
    if A.ndim != 2 or B.ndim != 2:
        raise ShapeError(f"kron takes matrices, and got shapes {A.shape} and {B.shape}.")
    (i, j, a), (k, m, b) = triplets(A), triplets(B)
    places = (np.add.outer(p * n, q).ravel() for p, n, q in zip((i, j), B.shape, (k, m), strict=True))
    new = any(isinstance(M, sp.sparray) or (isinstance(M, SparseMatrix) and not M.star) for M in (A, B))
    shape = A.shape[0] * B.shape[0], A.shape[1] * B.shape[1]
    return SparseMatrix(*places, np.outer(a, b).ravel(), shape, not new)  # type: ignore[call-arg]


builds(sp.issparse)(is_sparse)


@of_either(scipy.sparse.linalg.spsolve)
def _spsolve(A: Any, b: Any, permc_spec: Any = None, use_umfpack: bool = True) -> Expr:
    if is_sparse(b):
        raise UntraceableError("spsolve is traced for a right side that is dense.")
    b = operand(b)
    b = b.ravel() if b.shape[1:] == (1,) else b
    if not holds_expressions(A):
        inverse = SparseInverse(sp.csc_array(A))
        return linear_map(scipy.sparse.linalg.spsolve, b, inverse, inverse.adjoint)
    A, b = A if is_sparse(A) else _placed(sp.coo_array, A), as_expr(b)
    if A.shape != b.shape[:1] * 2 or b.ndim > 2:
        raise ShapeError(f"spsolve has a matrix of shape {A.shape} and a right side of shape {b.shape}.")
    if b.is_complex:
        return _spsolve(A, b.real) + 1j * _spsolve(A, b.imag)
    return SparseSolve(A, b) if b.ndim == 1 else as_expr([SparseSolve(A, column) for column in b.T]).T
