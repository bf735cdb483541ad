"""Turn what users pass as data into float64, or say why it cannot be."""

from __future__ import annotations

import functools
import math
import numbers
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.errors import ModelError
from apsmodel.linalg.linear import MAX_ENTRIES, Array, Matrix, Operator


class ComplexError(ModelError):
    """Complex numbers, where only real ones can be used."""

    @classmethod
    def of(cls, what: str, remedy: str = "") -> ComplexError:
        """The refusal."""
        return cls(f"{what} is complex, where real numbers are needed. Take its abs, .real or .imag.{remedy}")


def check_not_cvxpy(value: Any) -> None:
    """Refuse a part of a CVXPY problem, which means something only within the whole."""
    if type(value).__module__.partition(".")[0] == "cvxpy":
        raise ModelError(
            f"Got a CVXPY {type(value).__name__}, which does not mix with apsmodel's expressions. Pass a "
            "whole cp.Problem, as in solve(cp.Problem(cp.Minimize(...), constraints)), or use aps.Variable."
        )


def uncalled(kind: type) -> ModelError:
    """The error for a class given in place of an object of it."""
    return ModelError(f"{kind.__name__} is a class. Call it, with brackets: {kind.__name__}().")


def as_array(value: Any, what: str = "The data") -> Array:
    """Return `value` as a float64 array, with no copy when it is one already. NaN and inf pass."""
    if type(value) is np.ndarray and value.dtype == np.float64 and value.size:
        return value
    if type(value) in (float, np.float64):
        return np.array(value)
    if value is None:
        raise ModelError(f"{what} is None, where numbers are needed.")
    if isinstance(value, type):
        raise uncalled(value)
    check_not_cvxpy(value)
    check_unmasked(value, what)
    if sp.issparse(value) and math.prod(value.shape) > MAX_ENTRIES:
        raise ModelError(f"{what} is a sparse matrix of shape {value.shape}, too large to use except with @.")
    try:
        array = np.asarray(value.toarray() if sp.issparse(value) else value)
    except ValueError as error:
        raise ModelError(f"{what} is not a rectangular array of numbers: {error}") from None
    if array.size == 0:
        raise ModelError(f"{what} is empty: its shape is {array.shape}.")
    if array.dtype.kind == "c":
        raise ComplexError.of(what)
    if array.dtype.kind not in "biuf" or _has_pandas_na(value):
        _check_cells(np.asarray(value, dtype=object), what)
    return array.astype(np.float64, copy=False)


def as_numbers(value: Any, what: str = "The data") -> Array:
    """Like `as_array`, but complex data is complex128."""
    try:
        return as_array(value, what)
    except ComplexError:
        return np.asarray(value.toarray() if sp.issparse(value) else value, complex)


def check_unmasked(value: Any, what: str) -> None:
    """Refuse a masked array with masked entries, since converting it would use the numbers under the mask."""
    if isinstance(value, np.ndarray) and type(value) is not np.ndarray and np.ma.is_masked(value):
        count = np.ma.count_masked(value)
        raise ModelError(f"{what} has {count} masked entries. Drop those rows, or fill them with .filled().")


def as_matrix(value: Any, what: str = "The matrix") -> Matrix:
    """Like `as_array`, but a sparse matrix stays sparse and a linear operator stays an operator."""
    if isinstance(value, Operator):
        return value
    if not (sp.issparse(value) or is_operator(value)):
        return as_array(value, what)
    if np.dtype(getattr(value, "dtype", None)).kind == "c":
        raise ComplexError.of(what)
    if 0 in value.shape:
        raise ModelError(f"{what} is empty: its shape is {value.shape}.")
    if sp.issparse(value):
        return sp.csr_array(value, dtype=np.float64) if value.ndim == 2 else as_array(value, what)
    rows, columns = value.shape
    forward, back = (functools.partial(operator_product, value, name, what) for name in ("matvec", "rmatvec"))
    return Operator((int(rows), int(columns)), forward, back)


def operator_product(operator: Any, method: str, what: str, v: Array, read: Any = as_array) -> Array:
    """The flat result of a SciPy or PyLops operator's matvec or rmatvec, converted by `read`."""
    try:
        return read(getattr(operator, method)(v), what).ravel()
    except NotImplementedError:
        raise ModelError(f"{what} is a LinearOperator with no {method}. Derivatives need it.") from None
    except ComplexError:
        raise ModelError(
            f"{what} has a real dtype, and gave complex numbers. Give it dtype=complex."
        ) from None


def is_operator(value: Any) -> bool:
    """Whether `value` acts like a SciPy or PyLops linear operator."""
    return hasattr(type(value), "matvec") or isinstance(value, Operator)


def first_bad_entry(value: Matrix) -> str | None:
    """Describe the first NaN or inf, as in "nan at entry [3, 1]". None if there is none."""
    if isinstance(value, Operator):
        return None
    if sp.issparse(value):
        if np.isfinite(value.data).all():
            return None
        cells = value.tocoo()
        k = np.flatnonzero(~np.isfinite(cells.data))[0]
        return f"{cells.data[k]} at entry [{cells.row[k]}, {cells.col[k]}]"
    array = np.asarray(value)
    with np.errstate(all="ignore"):
        # A dot product reads large data once, at memory speed, with no array of flags.
        if np.isfinite(np.vdot(array, array) if array.flags.c_contiguous else array.sum()):
            return None
    bad = np.argwhere(~np.isfinite(array))
    if not len(bad):
        return None
    return f"{array[tuple(bad[0])]} at entry {bad[0].tolist()}" if array.ndim else f"{array}"


def _has_pandas_na(value: Any) -> bool:
    # NumPy turns the NA of a nullable column into NaN, which would hide the cause.
    return hasattr(value, "isna") and bool(np.any(value.isna()))


def _check_cells(cells: Array, what: str) -> None:
    for index, cell in np.ndenumerate(cells):
        if isinstance(cell, numbers.Real | np.bool_):
            continue
        if isinstance(cell, numbers.Complex):
            raise ComplexError.of(what)
        if isinstance(cell, numbers.Number):
            continue
        where = f" at entry {list(index)}" if index else ""
        if isinstance(cell, str | bytes):
            raise ModelError(f"{what} has the text {str(cell)!r}{where}. Convert it to numbers first.")
        if cell is None or type(cell).__name__ in ("NAType", "NaTType"):
            raise ModelError(f"{what} has a missing value ({cell}){where}. Drop or fill it first.")
        raise ModelError(f"{what} has a {type(cell).__name__}{where}, where a number is needed.")
