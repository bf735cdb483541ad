"""numpy.linalg and scipy.linalg: solves, determinants, factors, exponentials and eigenvalues."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from apsmodel.language.arithmetic import ShapeError
from apsmodel.language.complexes import Alias, Complex, both_halves, real_form
from apsmodel.language.expression import Expr, UntraceableError, builds, is_complex, refuse
from apsmodel.language.maps import SparseInverse, linear_map
from apsmodel.language.matrices import (
    Cholesky,
    Det,
    DetAngle,
    DetSign,
    Eigenvalues,
    Eigenvectors,
    Exponential,
    LogAbsDet,
    Solve,
)
from apsmodel.language.nodes import SingularValues, Take, as_expr, holds_expressions
from apsmodel.tracing.rules.complexes import of_either, operand

_EQUATIONS = 400  # the most unknown entries in a matrix equation, which is solved as one dense system


def _square(a: Any, name: str) -> Any:
    a = operand(a)
    if a.ndim < 2 or a.shape[-1] != a.shape[-2]:
        raise ShapeError(f"{name} takes a square matrix, or a stack of them, and got shape {a.shape}.")
    return a


def _called(result: Expr, function: Any, *args: Any) -> Expr:
    result.alias = Alias(function, args)
    return result


def _adjoint(a: Any) -> Any:
    return np.conj(a).swapaxes(-1, -2)


def _mirrored(a: Any, lower: bool) -> Any:
    """The Hermitian matrix that LAPACK reads from one triangle."""
    if not isinstance(a, Expr) or a.is_complex:
        strict = np.tril(a, -1) if lower else np.triu(a, 1)
        return strict + _adjoint(strict) + np.eye(a.shape[-1]) * a.real
    index = np.arange(a.size).reshape(a.shape)
    mirrored = Take(a, (np.maximum if lower else np.minimum)(index, index.mT))
    mirrored.alias = a
    return mirrored


# Solves.


@of_either(np.linalg.solve)
def solve(a: Any, b: Any) -> Expr:
    """``np.linalg.solve(a, b)``."""
    a, b = _square(a, "solve"), operand(b)
    B = b[:, None] if b.ndim == 1 else b
    n = a.shape[-1]
    if B.shape[-2:-1] != (n,):
        raise ShapeError(f"solve has a matrix of shape {a.shape} and a right side of shape {b.shape}.")
    if not isinstance(a, Expr):
        return np.linalg.inv(a) @ b
    if is_complex([a, b]):
        both = solve(real_form(a), np.concatenate(both_halves(B), -2))
        X: Any = Complex(both[..., :n, :], both[..., n:, :])
    elif not a.degree and isinstance(b, Expr):  # it is linear in b, whatever a Parameter's value
        X = solve(a, np.eye(n)) @ B
    else:
        stack = np.broadcast_shapes(a.shape[:-2], B.shape[:-2])
        X = Solve(as_expr(np.concatenate([np.broadcast_to(M, stack + M.shape[-2:]) for M in (a, B)], -1)))
    return _called(X.reshape(X.shape[:-1]) if b.ndim == 1 else X, np.linalg.solve, a, b)


@of_either(np.linalg.inv, scipy.linalg.inv)
def _inv(a: Any, overwrite_a: bool = False, check_finite: bool = True) -> Expr:
    a = _square(a, "inv")
    return _called(solve(a, np.eye(a.shape[-1])), np.linalg.inv, a)


@of_either(scipy.linalg.solve)
def _assuming(
    a: Any, b: Any, lower: bool = False, *, assume_a: Any = None, transposed: bool = False, **hints: Any
) -> Expr:
    a = _square(a, "solve")
    if str(assume_a)[:3] in ("pos", "her") or (str(assume_a)[:3] == "sym" and not is_complex(a)):
        a = _mirrored(a, lower)
    elif assume_a not in (None, "gen", "general"):
        raise UntraceableError(f"solve of an expression does not take assume_a={assume_a!r}.")
    return solve(a.swapaxes(-1, -2) if transposed else a, b)


@of_either(scipy.linalg.solve_triangular)
def _triangular(
    a: Any, b: Any, trans: Any = 0, lower: bool = False, unit_diagonal: bool = False, **hints: Any
) -> Expr:
    a = _square(a, "solve_triangular")
    a = np.tril(a, -unit_diagonal) if lower else np.triu(a, int(unit_diagonal))
    a = a + np.eye(a.shape[-1]) if unit_diagonal else a
    return solve(a if trans in (0, "N") else a.swapaxes(-1, -2) if trans in (1, "T") else _adjoint(a), b)


@of_either(scipy.linalg.cho_solve)
def _cho_solve(c_and_lower: Any, b: Any, **hints: Any) -> Expr:
    factor, lower = c_and_lower
    halfway = _triangular(factor, b, "N" if lower else "C", lower)
    return _triangular(factor, halfway, "C" if lower else "N", lower)


def _fixed(matrix: Any, name: str) -> None:
    if holds_expressions(matrix):
        raise UntraceableError(f"{name} is traced in its right side, for a matrix of fixed data.")


@of_either(scipy.linalg.lu_solve)
def _lu_solve(lu_and_piv: Any, b: Any, trans: int = 0, **hints: Any) -> Expr:
    _fixed(lu_and_piv, "lu_solve")
    return scipy.linalg.lu_solve(lu_and_piv, np.eye(len(lu_and_piv[0])), trans) @ as_expr(b)


@of_either(scipy.linalg.solve_banded)
def _solve_banded(l_and_u: Any, ab: Any, b: Any, **hints: Any) -> Expr:
    _fixed(ab, "solve_banded")
    below, above = l_and_u
    inverse = SparseInverse(sp.dia_array((ab, np.arange(above, -below - 1, -1)), (np.shape(ab)[1],) * 2))
    return linear_map(scipy.linalg.solve_banded, b, inverse, inverse.adjoint)


@of_either(np.linalg.pinv, scipy.linalg.pinv)
def _pinv(a: Any) -> Any:
    return _least_squares(a, np.eye(operand(a).shape[-2]))


def _least_squares(a: Any, b: Any) -> Any:
    """For a matrix of full rank."""
    a, b = operand(a), operand(b)
    if a.ndim != 2 or b.shape[:1] != a.shape[:1]:
        raise ShapeError(f"Least squares has a matrix of shape {a.shape} and values of shape {b.shape}.")
    if not isinstance(a, Expr):
        return np.linalg.pinv(a) @ b
    return _called(_by_factors(a, b), np.linalg.lstsq, a, b)


def _by_factors(a: Any, b: Any) -> Any:
    m, n = a.shape
    if m <= n:
        return solve(a, b) if m == n else _adjoint(a) @ solve(a @ _adjoint(a), b)
    gram = _adjoint(a) @ a
    x = solve(gram, _adjoint(a) @ b)
    return x + solve(gram, _adjoint(a) @ (b - a @ x))  # this wins back the digits that the Gram matrix loses


class _Unavailable:
    """One of a function's results, which has no rule. It may be unpacked, and left unused."""

    def __init__(self, what: str) -> None:
        self.what = what

    def _refuse(self, *_: Any, **options: Any) -> Any:
        refuse(f"{self.what} of an expression cannot be traced.")

    __getattr__ = __array__ = __bool__ = __eq__ = __ne__ = __getitem__ = __mul__ = __matmul__ = _refuse


def _lstsq(a: Any, b: Any, rcond: Any = None) -> tuple[Any, ...]:
    if rcond not in (None, -1):
        raise UntraceableError("lstsq is traced for a matrix of full rank, with no cut-off.")
    x, (m, n) = _least_squares(a, b), operand(a).shape
    left = (abs(operand(a) @ x - operand(b)) ** 2).sum(0) if m > n else np.zeros(0)
    return x, left, min(m, n), _Unavailable("lstsq's singular values")


@of_either(np.linalg.lstsq)
def _numpy_lstsq(a: Any, b: Any, rcond: Any = None) -> tuple[Any, ...]:
    x, left, *rest = _lstsq(a, b, rcond)
    return x, np.atleast_1d(left), *rest


of_either(scipy.linalg.lstsq)(lambda a, b, cond=None, **hints: _lstsq(a, b, cond))


def _matrix_equation(name: str, operator: Any, q: Any) -> Any:
    """Solve for a matrix, given the equation's matrix for its flattened entries."""
    q = operand(q)
    if q.size > _EQUATIONS:
        raise UntraceableError(f"{name} is traced for at most {_EQUATIONS} entries.")
    return solve(operator(), q.ravel()).reshape(q.shape)


@of_either(scipy.linalg.solve_sylvester)
def _sylvester(a: Any, b: Any, q: Any) -> Any:
    a, b = _square(a, "solve_sylvester"), _square(b, "solve_sylvester")
    return _matrix_equation(
        "solve_sylvester", lambda: np.kron(a, np.eye(len(b))) + np.kron(np.eye(len(a)), b.T), q
    )


@of_either(scipy.linalg.solve_continuous_lyapunov)
def _continuous_lyapunov(a: Any, q: Any) -> Any:
    return _sylvester(a, _adjoint(operand(a)), q)


@of_either(scipy.linalg.solve_discrete_lyapunov)
def _discrete_lyapunov(a: Any, q: Any, method: Any = None) -> Any:
    a = _square(a, "solve_discrete_lyapunov")
    return _matrix_equation("solve_discrete_lyapunov", lambda: np.eye(a.size) - np.kron(a, np.conj(a)), q)


# Determinants.


class SlogdetResult(NamedTuple):
    """As NumPy's."""

    sign: Any
    logabsdet: Expr


@of_either(np.linalg.slogdet)
def _slogdet(a: Any) -> SlogdetResult:
    a = _square(a, "slogdet")
    if a.is_complex:
        both = real_form(a)
        return SlogdetResult(np.exp(1j * DetAngle(both)), LogAbsDet(both) / 2)
    return SlogdetResult(DetSign(a), LogAbsDet(a))


@of_either(np.linalg.det, scipy.linalg.det)
def _det(a: Any, overwrite_a: bool = False, check_finite: bool = True) -> Expr:
    a = _square(a, "det")
    if not a.is_complex:
        return Det(a)
    sign, logarithm = _slogdet(a)
    return sign * np.exp(logarithm)


# Factors, exponentials and eigenvalues.


@of_either(np.linalg.cholesky)
def cholesky(a: Any, *, upper: bool = False) -> Expr:
    """``np.linalg.cholesky(a)``."""
    a = _mirrored(_square(a, "cholesky"), not upper)
    if a.is_complex:  # with each entry as a 2 × 2 block, the real form's factor is the factor's real form
        order = np.arange(2 * a.shape[-1]).reshape(2, -1).T.ravel()
        blocks = Cholesky(real_form(a)[..., order[:, None], order])
        L: Expr = Complex(blocks[..., ::2, ::2], blocks[..., 1::2, ::2])
    else:
        L = Cholesky(a)
    return _adjoint(L) if upper else L


@of_either(scipy.linalg.cholesky)
def _scipy_cholesky(a: Any, lower: bool = False, **hints: Any) -> Expr:
    return cholesky(a, upper=not lower)


@of_either(scipy.linalg.cho_factor)
def _cho_factor(a: Any, lower: bool = False, **hints: Any) -> tuple[Expr, bool]:
    return cholesky(a, upper=not lower), lower


@of_either(scipy.linalg.expm)
def _expm(A: Any) -> Expr:
    A = _square(A, "expm")
    if not A.is_complex:
        return Exponential(A)
    both, n = Exponential(real_form(A)), A.shape[-1]
    return _called(Complex(both[..., :n, :n], both[..., n:, :n]), scipy.linalg.expm, A)


@of_either(np.linalg.eigvalsh)
def eigvalsh(a: Any, UPLO: str = "L") -> Expr:
    """``np.linalg.eigvalsh(a)``."""
    a = _mirrored(_square(a, "eigvalsh"), UPLO.upper() == "L")
    if not a.is_complex:
        return Eigenvalues(a)
    twice = Eigenvalues(real_form(a))
    twice.repeats = 2
    return twice[..., 1::2]


@of_either(scipy.linalg.eigvalsh)
def _generalised(
    a: Any, b: Any = None, *, lower: bool = True, subset_by_index: Any = None, check_finite: bool = True
) -> Expr:
    a = _mirrored(_square(a, "eigvalsh"), lower)
    if b is not None:
        inverse = np.linalg.inv(np.linalg.cholesky(_mirrored(_square(b, "eigvalsh"), lower)))
        a = inverse @ a @ _adjoint(inverse)
    values = eigvalsh(a)
    return values if subset_by_index is None else values[..., subset_by_index[0] : subset_by_index[1] + 1]


class EighResult(NamedTuple):
    """As NumPy's."""

    eigenvalues: Expr
    eigenvectors: Expr


@builds(np.linalg.eigh)
def _eigh(a: Any, UPLO: str = "L") -> EighResult:
    a = _mirrored(_square(a, "eigh"), UPLO.upper() == "L")
    return EighResult(Eigenvalues(a), Eigenvectors(a))


@of_either(scipy.linalg.eigh)
def _scipy_eigh(
    a: Any, b: Any = None, *, lower: bool = True, eigvals_only: bool = False, subset_by_index: Any = None
) -> Any:
    if eigvals_only:
        return _generalised(a, b, lower=lower, subset_by_index=subset_by_index)
    if b is not None or subset_by_index is not None or is_complex(a):
        raise UntraceableError("eigh's vectors are traced only for all the eigenvalues of one real matrix.")
    return tuple(_eigh(a, "L" if lower else "U"))


of_either(scipy.linalg.norm)(
    lambda a, ord=None, axis=None, keepdims=False: np.linalg.norm(a, ord, axis, keepdims)
)


@of_either(np.linalg.svdvals, scipy.linalg.svdvals)
def _svdvals(a: Any) -> Expr:
    a = as_expr(a)
    if a.ndim != 2:
        raise ShapeError(f"Singular values need one matrix, and the expression has shape {a.shape}.")
    return SingularValues(real_form(a))[::2] if a.is_complex else SingularValues(a)


@of_either(np.linalg.svd, scipy.linalg.svd)
def _svd(a: Any, full_matrices: bool = True, compute_uv: bool = True) -> Expr:
    if compute_uv:
        raise UntraceableError("svd of an expression gives only values. Pass compute_uv=False.")
    return _svdvals(a)
