"""The composite structure of a problem, f = g + Σ h(c) + r, and the forms that are valid for it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from apsmodel.errors import StructureError
from apsmodel.language.expression import AFFINE, NONSMOOTH, Expr
from apsmodel.language.nodes import as_expr
from apsmodel.language.program import Layout, Program
from apsmodel.structure.choices import without_choices
from apsmodel.structure.composite import BlackBox, UserProx
from apsmodel.structure.constraints import constraint_parts
from apsmodel.structure.loops import all_constraint_parts
from apsmodel.structure.nests import Nests
from apsmodel.structure.parts import Assumptions, Part
from apsmodel.structure.spectra import respelt
from apsmodel.structure.summands import total
from apsmodel.structure.supports import support_constraints
from apsmodel.structure.terms import Terms

PROX_GRADIENT, PROX_LINEAR, PROXIMAL_POINT = FORMS = "prox-gradient", "prox-linear", "proximal-point"


@dataclass(frozen=True)
class Structure:
    """The objective as ``constant + smooth + sum of parts``, with the constraints among the parts.

    `declared` lists the `Smooth` blocks, and `unsplit` what only the proximal-point model keeps exact. The
    smooth term and the parts' arguments may have kinks inside. Without `keeps_bends`, a model follows only
    their active branches.
    """

    layout: Layout
    objective: Expr
    constraints: Sequence[Expr]
    constant: Expr
    smooth: Expr
    parts: Sequence[Part]
    declared: Sequence[Expr] = ()
    unsplit: Sequence[Expr] = ()
    assumptions: Assumptions = field(default_factory=Assumptions)
    keeps_bends: bool = True

    @cached_property
    def nests(self) -> Nests:
        """The kinks inside the maps."""
        return Nests(self.parts, self.smooth, self.assumptions, self.keeps_bends)

    @cached_property
    def program(self) -> Program:
        """Each part's argument in order, then each kept kink's, and last the smooth term."""
        return Program([*(part.argument for part in self.nests.parts), self.nests.smooth], self.layout)

    @property
    def outside(self) -> list[tuple[Expr, str]]:
        """What keeps the rules from showing that the problem is weakly convex, each with its reason."""
        jumping = [part.source for part in self.parts if part.atom.weak_convexity == np.inf]
        return [(source, "is not weakly convex") for source in jumping] + self.nests.outside

    @property
    def black_boxes(self) -> list[Part]:
        """The parts known only by their subgradients."""
        return [
            part
            for part in self.parts
            if isinstance(part.atom, BlackBox)
            or not (
                part.atom.smooth or any(map(part.atom.offers, ("prox", "cvxpy", "pieces", "convex_part")))
            )
        ]

    @property
    def affine(self) -> bool:
        """Whether linearising every smooth map changes nothing."""
        return self.smooth.degree <= AFFINE and all(part.affine for part in self.parts)

    @cached_property
    def model_forms(self) -> tuple[str, ...]:
        """The forms that the terms allow, best first, before `Prox` and black boxes have their say."""
        composed = [part for part in self.parts if not part.affine]
        has_smooth = self.smooth.degree > AFFINE or self.declared or any(p.differentiable for p in self.parts)
        has_outer = any(part.role == "term" and not part.atom.is_set for part in self.parts)
        if composed or (self.smooth.degree == NONSMOOTH and self.nests.kept):
            linearisable = all(part.differentiable for part in composed)
            return (PROX_LINEAR, *[PROX_GRADIENT] * linearisable, PROXIMAL_POINT)
        if has_smooth:
            return (PROX_GRADIENT, *[PROX_LINEAR] * has_outer, PROXIMAL_POINT)
        return (PROXIMAL_POINT, *[PROX_GRADIENT] * bool(self.smooth.degree), *[PROX_LINEAR] * has_outer)

    @cached_property
    def forms(self) -> tuple[str, ...]:
        """Every valid form, the default first."""
        return (PROXIMAL_POINT,) if self.black_boxes or self.unsplit else self.model_forms

    def require(self, form: str) -> None:
        """Raise unless the form is valid, naming the term that rules it out."""
        if form in self.forms:
            return
        rough = [part for part in self.parts if not (part.affine or part.differentiable)]
        if self.black_boxes:
            why = f"{self.black_boxes[0].source} is a black box, which has no model"
        elif self.unsplit:
            why = f"Prox asks to keep {self.unsplit[0]} exact, and it is not convex by the rules"
        elif form == PROX_LINEAR:
            why = f"no term of {self.objective} is a convex atom outside Smooth and Prox"
        elif rough:
            why = f"{rough[0].source} is nonsmooth and holds a nonlinear map, so has no gradient or prox"
        else:
            why = f"{self.objective} has no smooth term"
        works = " and ".join(f'"{name}"' for name in self.forms)
        raise StructureError(f'method="{form}" does not apply: {why}. The forms that work: {works}.')


def classify(objective: Expr, constraints: Sequence[Expr], layout: Layout) -> Structure:
    """Find the structure of a scalar objective under constraints, or raise `StructureError`."""
    assumptions = Assumptions()
    (minimised, *written), implied = respelt(without_choices([objective, *constraints]), assumptions)
    terms = Terms(minimised, assumptions)
    parts: list[Part] = []
    for part in terms.parts:
        parts += constraint_parts(part.atom, assumptions) if part.atom.is_set and not part.affine else [part]
    parts += all_constraint_parts(written, assumptions)
    for constraint in (*implied, *support_constraints(objective, assumptions)):
        parts += constraint_parts(constraint, assumptions)
    for part in parts:
        if not part.affine and (part.atom.weak_convexity == np.inf or isinstance(part.atom, UserProx)):
            raise StructureError(
                f"{part.source} is known only by its prox, and its argument is nonlinear. Apply it to a new "
                "Variable u, and add a constraint that u equals that argument."
            )
    constant = total([*terms.constants, as_expr(terms.offset)])
    smooth = total(terms.smooth) if terms.smooth else as_expr(0.0)
    structure = Structure(
        layout, objective, constraints, constant, smooth, parts, terms.declared, terms.unsplit, assumptions
    )
    _ = structure.nests  # which refuses what cannot stand inside another function
    return structure
