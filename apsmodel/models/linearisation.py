"""The models: which parts of the objective a subproblem keeps, and which it replaces by their slope."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from apsmodel.atoms import LogSumExp, SumSquares
from apsmodel.language.expression import AFFINE
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix
from apsmodel.models.bends import Bends
from apsmodel.models.bent import BentSubproblem
from apsmodel.models.objective import Objective, Point
from apsmodel.structure.structure import PROX_GRADIENT, PROXIMAL_POINT
from apsmodel.subsolvers.subproblem import Subproblem, Term

_SQUARES = SumSquares()


@dataclass(frozen=True)
class Linearisation:
    """A model at a point: ``gradient @ s`` plus the terms. Term k stands for part ``parts[k]``.

    For each term that is a smooth atom's quadratic expansion, `expanded` has the Jacobian of its map and
    the atom's weighted gradient. `slope` is the model's gradient without those terms' share of it. `bends`
    has what the kinks inside the maps add.
    """

    gradient: Array
    terms: list[Term]
    parts: tuple[int, ...]
    slope: Array
    expanded: dict[int, tuple[Matrix, Array]] = field(default_factory=dict)
    bends: Bends | None = None

    def subproblem(
        self, x: Array, gamma: float, metric: Array | None, curvature: Matrix | None
    ) -> Subproblem:
        """The model plus the proximal term."""
        if self.bends is None:
            return Subproblem(x, gamma, self.gradient, self.terms, metric, curvature)
        return BentSubproblem(x, gamma, self.gradient, self.terms, metric, curvature, bends=self.bends)


class Model:
    """Keeps the chosen parts' atoms over their linearised maps, and linearises everything else."""

    def __init__(self, objective: Objective, kept: list[bool]) -> None:
        self.objective = objective
        live = [i for i in range(len(kept)) if objective.weights[i] and objective.parts[i].argument.degree]
        self.kept = tuple(i for i in live if kept[i])
        self.linearised = tuple(i for i in live if not kept[i])
        self.curved = [k for k, i in enumerate(self.kept) if not objective.parts[i].affine]
        self._bent = any(objective.parts[i].role == "kink" for i in self.kept)
        self.has_slope = bool(self.linearised) or objective.structure.smooth.degree > 1

    @property
    def exact(self) -> bool:
        """Whether the model is the objective itself."""
        return not (self.curved or self.has_slope)

    @property
    def gauss_newton(self) -> bool:
        """Whether all that it linearises are maps inside smooth atoms, which give it curvature of its own."""
        atoms = [self.objective.atoms[self.kept[k]] for k in self.curved]
        return bool(atoms) and not self.has_slope and all(atom.smooth for atom in atoms)

    def at(self, point: Point) -> Linearisation:
        """The model at the point, worked out once."""
        objective, found = self.objective, point.cache.get(self)
        if found is None:
            objective.counts["derivatives"] += not self.exact
            found = point.cache[self] = self._build(point)
        for k, i in enumerate(self.kept) if objective.penalties else ():
            if i in objective.penalties and found.terms[k].weight != objective.weights[i]:
                terms = [
                    replace(t, weight=objective.weights[i]) if j == k else t
                    for j, t in enumerate(found.terms)
                ]
                found = point.cache[self] = replace(found, terms=terms)
        return found

    def cotangents(self, point: Point, multipliers: Sequence[Array]) -> dict[int, Array]:
        """The weight in the Lagrangian of each of the program's outputs that the model linearises."""
        objective, model = self.objective, self.at(point)
        found = {len(objective.parts): np.ones(())} if objective.structure.smooth.degree > AFFINE else {}
        for k in self.curved:
            i, u = self.kept[k], model.expanded[k][1] if k in model.expanded else multipliers[k]
            found[i] = (u * objective.scales.get(i, 1.0)).reshape(point.arguments[i].shape)
        for i in self.linearised:
            if not objective.parts[i].affine:
                found[i] = objective.weights[i] * objective.atoms[i].subgradient(point.arguments[i])
        return found

    def _build(self, point: Point) -> Linearisation:
        objective, terms = self.objective, []
        for i, J in zip(self.kept, objective.jacobians(point, self.kept), strict=True):
            z = objective.scaled(point, i)
            J = linear.scale_rows(objective.scales[i], J) if i in objective.scales else J
            terms.append(Term(objective.atoms[i], objective.weights[i], z.ravel(), J, z.shape))
        gradient = objective.gradient(point, self.linearised)
        bends = Bends(objective, point, self.kept) if self._bent else None
        return Linearisation(gradient, terms, self.kept, gradient, bends=bends)


def prox_gradient(objective: Objective) -> Model:
    """g(x) + ∇g(x)ᵀs + r(x + s), where g takes in every smooth atom that `Prox` does not hold."""
    return Model(objective, [not part.differentiable for part in objective.parts])


def prox_linear(objective: Objective) -> Model:
    """g(x) + ∇g(x)ᵀs + Σ h(c(x) + J(x) s) + r(x + s)."""
    return Model(objective, [part.role != "smooth" for part in objective.parts])


def form_model(objective: Objective, form: str) -> Model:
    """The model of a form. For proximal point, the one that solves its subproblems."""
    if form == PROXIMAL_POINT and not objective.structure.affine:
        form = objective.structure.model_forms[0]
    return prox_gradient(objective) if form == PROX_GRADIENT else prox_linear(objective)


class Newton(Model):
    """The prox-linear model over every atom. A smooth one with no pieces is expanded to second order."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective, [True] * len(objective.parts))
        atoms = [objective.atoms[i] for i in self.kept]
        self.expanded = frozenset(
            k for k, atom in enumerate(atoms) if atom.offers("hessian_diagonal") and not atom.offers("pieces")
        )

    @property
    def exact(self) -> bool:
        return super().exact and not self.expanded

    def _build(self, point: Point) -> Linearisation:
        model = super()._build(point)
        gradient, terms, expanded = model.gradient, list(model.terms), {}
        for k in self.expanded:
            term = terms[k]
            z, J = term.offset.reshape(term.shape), term.matrix
            slope = term.atom.subgradient(z).ravel()
            expanded[k] = J, term.weight * slope
            # A floor under the curvature keeps slope / root finite where the atom is nearly linear.
            bend = np.asarray(term.atom.hessian_diagonal(z)).ravel()
            root = np.sqrt(np.maximum(bend, 1e-4 * np.abs(slope)))
            offset = np.divide(slope, root, out=np.zeros_like(slope), where=root > 0)
            if isinstance(term.atom, LogSumExp) and (linear.is_dense(J) or linear.is_small(J)):
                mean = linear.rmatvec(J, slope)  # its Hessian is diag(p) - ppᵀ: centre the rows
                gradient, J, offset = gradient + term.weight * mean, linear.dense(J) - mean, 0 * offset
            terms[k] = Term(_SQUARES, term.weight / 2, offset, linear.scale_rows(root, J), offset.shape)
        return replace(model, gradient=gradient, terms=terms, expanded=expanded) if expanded else model
