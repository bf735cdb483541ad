"""Atoms of a complex argument, as atoms of its real and imaginary parts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from apsmodel.atoms.balls import Ball, Sphere
from apsmodel.atoms.base import Atom, Set, flat
from apsmodel.atoms.eigenvalues import LogDet, MaxEigenvalue
from apsmodel.atoms.groups import GroupNorm
from apsmodel.atoms.losses import SumSquares
from apsmodel.atoms.norms import Norm1, Norm2
from apsmodel.atoms.penalties import Sparse
from apsmodel.atoms.spectral import PSD, NuclearNorm, Rank, SpectralNorm
from apsmodel.atoms.variation import TV
from apsmodel.errors import ModelError
from apsmodel.language.complexes import Alias, Complex, from_parts, parts_of, real_form, to_parts
from apsmodel.language.expression import Expr, build, builds
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix

# The share of each atom's value on the real form of a matrix, in which every singular value appears twice.
_SHARES: dict[type, float] = {NuclearNorm: 0.5, SpectralNorm: 1.0, PSD: 1.0, Rank: 1.0}


@builds(Atom)
def _of_complex(atom: Atom, z: Complex) -> Expr:
    """The atom applied to z."""
    kind, parts = type(atom), parts_of(z)
    if kind in (SumSquares, Norm2, Sphere) or (isinstance(atom, Ball) and atom.norm == 2):
        return atom.rebuilt([parts])
    if kind is Norm1:
        result: Expr = GroupNorm(parts, axis=-1)
    elif kind is TV:
        steps = [build(np.diff, z, axis=axis).ravel() for axis in range(z.ndim) if z.shape[axis] > 1]
        result = Norm1(build(np.concatenate, steps)) if steps else 0 * SumSquares(z)
    elif kind in (LogDet, MaxEigenvalue):
        atom.check_shape(z.shape)
        result = atom.rebuilt([real_form(z)]) / (2 if kind is LogDet else 1)
    elif kind in _SHARES:
        inner = Rank(k=2 * atom.settings()["k"]) if kind is Rank else atom
        atom.check_shape(z.shape)
        held = _Held(inner.rebuilt([real_form(z)]), _SHARES[kind])
        result = (_RealFormSet if atom.is_set else _RealForm)(z=parts, held=held)
    elif atom.monotonicity == "magnitude" or kind is Sparse:
        result = (_ModuliSet if atom.is_set else _Moduli)(z=parts, held=_Held(atom.rebuilt([abs(z)])))
    else:
        raise ModelError(
            f"{kind.__name__} takes a real argument, and {z} is complex. Apply it to abs(z), z.real or "
            "z.imag. Write an equation as a comparison, such as A @ z == b."
        )
    result.alias = Alias(kind, [z], atom.settings())
    return result


@dataclass(frozen=True, eq=False)
class _Held:
    """An atom as a setting. Given directly, it would be taken for a Parameter."""

    atom: Atom
    share: float = 1.0


class _Wrapper(Atom):
    """It takes the parts of a complex array, and has the traits and the methods of the atom that it holds."""

    def __init__(self, z: Any = None, *, held: _Held) -> None:
        self.inner, self.share = held.atom, held.share
        for trait in ("weak_convexity", "smooth", "monotonicity", "nonnegative"):
            setattr(self, trait, getattr(held.atom, trait))
        super().__init__(z)

    def offers(self, method: str) -> bool:
        return super().offers(method) and self.inner.offers(method)

    def settings(self) -> dict[str, Any]:
        return self.inner.settings()

    def current(self) -> Self:
        present = self.inner.current()
        if present is not self.inner and getattr(self._present, "inner", None) is not present:
            self._present = type(self)(z=self.args[0], held=_Held(present, self.share))
        return self if present is self.inner else self._present

    def spell(self, args: Sequence[str], typeset: bool) -> str:
        return f"{type(self.inner).__name__}({args[0]})"


class _Moduli(_Wrapper):
    """h(abs(z)), for an h that sees only magnitudes. Each method acts on the moduli, and keeps the phases."""

    def value(self, z: Array) -> float:
        return self.inner.value(_moduli(z))

    def difference(self, a: Array, b: Array) -> float:
        return self.inner.difference(_moduli(a), _moduli(b))

    def subgradient(self, z: Array) -> Array:
        return _phased(self.inner.subgradient(_moduli(z)), z)

    def prox(self, v: Array, gamma: Any) -> Array:
        return _phased(self.inner.prox(_moduli(v), gamma), v)

    def concave_gradient(self, z: Array) -> Array:
        return _phased(self.inner.concave_gradient(_moduli(z)), z)

    def convex_part(self) -> tuple[float, Atom] | None:
        found = self.inner.convex_part()
        return found and (found[0], found[1].rebuilt([Complex.of_parts(self.args[0])]))

    def _across(self, z: Array, along: Array) -> Array:
        """The curvature at right angles to each entry, which at zero is the same as along it."""
        r = _moduli(z)
        return np.divide(self.inner.subgradient(r), r, out=np.array(along, float), where=r > 0)

    def hessian_diagonal(self, z: Array) -> Array | None:
        along = self.inner.hessian_diagonal(_moduli(z))
        return None if along is None else np.maximum(along, self._across(z, along))[..., None] * np.ones(2)

    def hessian(self, z: Array) -> Matrix:
        r = _moduli(z)
        H, phases, rows = (
            linear.sparse(self.inner.hessian(r)),
            _phased(np.ones(r.shape), z),
            np.arange(z.size),
        )
        along = sp.csr_array((phases.ravel(), (rows // 2, rows)))
        across = sp.csr_array(((phases[..., ::-1] * [-1, 1]).ravel(), (rows // 2, rows)))
        turning = sp.diags_array(self._across(z, H.diagonal().reshape(r.shape)).ravel())
        return sp.csr_array(along.T @ H @ along + across.T @ turning @ across)

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        moduli = cp.norm(flat(z).reshape((z.size // 2, 2), order="C"), 2, axis=1)
        return self.inner.cvxpy(moduli.reshape(z.shape[:-1], order="C"))


class _ModuliSet(_Moduli, Set):
    def violation(self, z: Array) -> float:
        return self.inner.violation(_moduli(z))  # type: ignore[attr-defined]


def _moduli(z: Array) -> Array:
    return np.asarray(np.abs(from_parts(z)))


def _phased(moduli: Array, z: Array) -> Array:
    r = _moduli(z)
    return to_parts(moduli * np.divide(from_parts(z), r, out=np.ones(r.shape, complex), where=r > 0))


class _RealForm(_Wrapper):
    """A function of a complex matrix's spectrum, through the real matrix [[A, -B], [B, A]]."""

    def value(self, z: Array) -> float:
        return self.share * self.inner.value(_doubled(z))

    def subgradient(self, z: Array) -> Array:
        return 2 * self.share * _halved(self.inner.subgradient(_doubled(z)))

    def prox(self, v: Array, gamma: Any) -> Array:
        return _halved(self.inner.prox(_doubled(v), 2 * self.share * gamma))

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        A, B = (flat(z)[k::2].reshape(z.shape[:-1], order="C") for k in range(2))
        form = self.inner.cvxpy(cp.bmat([[A, -B], [B, A]]))
        return form if self.is_set else self.share * form


class _RealFormSet(_RealForm, Set):
    pass


def _doubled(z: Array) -> Array:
    A, B = z[..., 0], z[..., 1]
    return np.block([[A, -B], [B, A]])


def _halved(M: Array) -> Array:
    """The parts of the complex matrix whose real form is nearest to M."""
    m, n = (size // 2 for size in M.shape)
    return np.stack([M[:m, :n] + M[m:, n:], M[m:, :n] - M[:m, n:]], -1) / 2
