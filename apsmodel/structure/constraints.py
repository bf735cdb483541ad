"""Turn each constraint into convex sets, which stay exact, and penalties for what is nonlinear."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from apsmodel.atoms import Atom, Ball, Box, Norm1, Norm2, NormInf, Quantile, Sphere, SumSquares
from apsmodel.errors import ModelError, StructureError
from apsmodel.language.complexes import Complex, Modulus, from_parts
from apsmodel.language.data import first_bad_entry
from apsmodel.language.expression import AFFINE, SMOOTH, Comparison, Expr, evaluate, walk
from apsmodel.language.nodes import Mark, as_expr
from apsmodel.linalg.linear import Array
from apsmodel.structure.composite import Composite, Sublevel
from apsmodel.structure.curvature import convex_rules
from apsmodel.structure.maxima import branches
from apsmodel.structure.parts import Assumptions, Part, has_parameter
from apsmodel.structure.terms import Terms

_FLIPPED = {"<=": ">=", ">=": "<=", "==": "=="}
_NORMS = {Norm1: 1.0, Norm2: 2.0, NormInf: np.inf, SumSquares: 2.0}


def constraint_parts(constraint: Expr, assumptions: Assumptions) -> list[Part]:
    """The parts that enforce a comparison or a set."""
    if isinstance(constraint, Atom):
        return _membership(constraint, assumptions)
    assert isinstance(constraint, Comparison)
    (z, bound), relation, sign = constraint.args, constraint.relation, 1.0
    if bound.degree and z.degree:
        z, bound = z - bound, as_expr(0.0)
    elif bound.degree:
        z, bound, relation, sign = bound, z, _FLIPPED[relation], -1.0 if relation == "==" else 1.0
    value = evaluate([bound], {})[0]
    if np.isnan(value).any():
        raise ModelError(
            f"The bound in {constraint} has {first_bad_entry(np.where(np.isinf(value), 0, value))}."
        )
    if z.shape != constraint.shape:
        z = as_expr(np.broadcast_to(z, constraint.shape))
    return _compared(constraint, z, relation, bound, sign, assumptions)


def _membership(atom: Atom, assumptions: Assumptions) -> list[Part]:
    z = atom.args[0]
    if z.degree <= AFFINE:
        return [Part(atom, atom, report=partial(_signed, 1.0, z.shape, ...))]
    settings = atom.settings()
    if isinstance(atom, Box):
        sides = [(">=", "lower", -1.0), ("<=", "upper", 1.0)]
        return [
            part
            for relation, side, sign in sides
            for bound in [settings[side] if isinstance(settings.get(side), Expr) else getattr(atom, side)]
            for part in _compared(atom, z, relation, as_expr(bound), sign, assumptions)
        ]
    if isinstance(atom, Ball | Sphere):
        size = {1: Norm1, 2: Norm2, np.inf: NormInf}[getattr(atom, "norm", 2)](z)
        relation = "<=" if isinstance(atom, Ball) else "=="
        return _compared(atom, size, relation, as_expr(settings.get("radius", atom.radius)), 1.0, assumptions)
    raise StructureError(
        f"{atom} puts a nonlinear map in a set that is kept exact. Write it as comparisons, such as z >= 0 "
        "and z.sum() == 1, or put a new Variable u in the set and add the constraint u == z."
    )


def _compared(
    source: Expr, z: Expr, relation: str, bound: Expr, sign: float, assumptions: Assumptions
) -> list[Part]:
    """The parts for ``z relation bound``. `sign` multiplies the multiplier that is reported."""
    if z.degree <= AFFINE:
        limit = bound if has_parameter(bound) else evaluate([bound], {})[0]
        box = Box(z, lower=None if relation == "<=" else limit, upper=None if relation == ">=" else limit)
        return [Part(box, source, report=partial(_signed, -sign if relation == ">=" else sign, z.shape, ...))]
    discs = relation == "<=" and isinstance(z, Modulus) and z.args[0].degree <= AFFINE and not bound.shape
    if discs and not assumptions.negative(bound):
        radius = bound if has_parameter(bound) else float(assumptions.value(bound))
        return [Part(Ball(Complex.of_parts(z.args[0]), radius=radius, norm=np.inf), source, report=_outwards)]
    if relation == ">=":
        z, bound = -z, -bound
    if relation != "==":
        convex = _convex(source, z, bound, assumptions)
        if convex is not None:
            return convex
    if z.degree <= SMOOTH or relation == "==":
        return _penalty(source, z, bound, relation == "==", sign, assumptions)
    found = branches(z, assumptions, whole=not z.shape)
    if found is not None:
        parts = [p for branch in found for p in _compared(source, branch, "<=", bound, sign, assumptions)]
        return [replace(p, report=partial(_summed, p.report)) if not z.shape else p for p in parts]
    excess = np.maximum(z - bound, 0.0).sum()  # type: ignore[call-overload]
    if (rules := convex_rules(excess, SMOOTH, assumptions)) is None:
        return _penalty(source, z, bound, False, sign, assumptions)
    return [Part(Composite.of(excess, rules), source, role="penalty")]


def _convex(source: Expr, z: Expr, bound: Expr, assumptions: Assumptions) -> list[Part] | None:
    """``z <= bound`` as a ball, or as a convex set that is no polyhedron, if it is one."""
    if isinstance(z, Mark) or (z.degree > SMOOTH and branches(z, assumptions, not z.shape) is not None):
        return None
    terms = None if z.shape else Terms(z, assumptions)
    if terms and len(terms.parts) == 1 and not (terms.smooth or terms.constants or terms.declared):
        part = terms.parts[0]
        room = (bound - terms.offset) / part.weight
        if (
            type(part.atom) in _NORMS
            and part.affine
            and part.factor is None
            and not assumptions.negative(room)
        ):
            power = 2.0 if isinstance(part.atom, SumSquares) else 1.0
            radius = room ** (1 / power)
            radius = radius if has_parameter(radius) else float(assumptions.value(radius))
            ball = Ball(part.argument, radius=radius, norm=_NORMS[type(part.atom)])
            return [Part(ball, source, report=partial(_radial, part, power))]
    if z.degree <= SMOOTH and not any(isinstance(node, Atom) for node in walk([z])):
        return None
    excess = z - bound
    rules = convex_rules(excess, AFFINE, assumptions)
    return [Part(atom := Sublevel.of(excess, rules), source, report=atom.multiplier)] if rules else None


def _penalty(
    source: Expr, z: Expr, bound: Expr, equality: bool, sign: float, assumptions: Assumptions
) -> list[Part]:
    finite = assumptions.value(bound) < np.inf if not has_parameter(bound) else np.True_
    rows: Any = ... if finite.all() else np.broadcast_to(finite, z.shape)
    if not finite.any():
        return []
    excess = z - bound if has_parameter(bound) or np.any(assumptions.value(bound)) else z
    excess = excess if rows is ... else excess[rows]
    atom = Norm1(excess) if equality else Quantile(excess, tau=1.0)
    return [Part(atom, source, role="penalty", report=partial(_signed, sign, z.shape, rows))]


def _signed(sign: float, shape: tuple[int, ...], rows: Any, multiplier: Array, z: Array) -> Any:
    full = np.zeros(shape)
    full[rows] = sign * multiplier.reshape(z.shape) + 0.0
    return full[()]


def _outwards(multiplier: Array, z: Array) -> Any:
    return np.abs(from_parts(multiplier.reshape(z.shape)))


def _summed(report: Any, multiplier: Array, z: Array) -> Any:
    return np.sum(report(multiplier, z))


def _radial(part: Part, power: float, multiplier: Array, z: Array) -> float:
    """The multiplier u is λ times a subgradient of w h, and Euler's identity gives u @ z = λ power w h(z)."""
    size = power * part.weight * part.atom.value(z)
    return float(multiplier @ z.ravel() / size) if size else 0.0
