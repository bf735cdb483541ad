"""What was found in a problem, and how it will be solved."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from apsmodel.atoms import Quantile, SumSquares
from apsmodel.language.expression import AFFINE, SMOOTH, Expr, Parameter, Variable, build, walk
from apsmodel.language.names import function_name
from apsmodel.language.nodes import Combination, Elementwise, Largest, Length, Mark, MatMul, Sum
from apsmodel.language.opaque import Declared, Opaque
from apsmodel.language.printing import latex, latex_name, show
from apsmodel.structure.composite import BlackBox, Composite, UserProx
from apsmodel.structure.parts import Part
from apsmodel.structure.report import Explanation, Section, unbroken
from apsmodel.structure.signs import BOTH, DOWN, UP
from apsmodel.structure.structure import PROX_GRADIENT, PROX_LINEAR, PROXIMAL_POINT, Structure
from apsmodel.tracing.expectation import Mean
from apsmodel.tracing.followed import Followed

__all__ = ["Explanation", "explain"]

_BATCH_SIZE = Parameter(1.0, name="size")
_FEW = 4  # the most items of one kind that are spelt out
_LINE = 85  # the longest sum that stays on one line
_MANY = 12  # the most kinks that are listed
_BENDS = {
    UP: "bends up: the subproblem keeps it",
    DOWN: "bends down: the subproblem follows the active branch",
    BOTH: "kept where it bends up, and followed where it bends down",
}
_SUBSOLVERS = {
    "closed-form": "The subproblem has an explicit solution.",
    "interior-point": "The model is piecewise linear-quadratic, and is solved to a small duality gap.",
    "active-set": "The model is small and piecewise linear-quadratic, and is solved exactly.",
    "working-set": "The model is solved over the few entries that can be nonzero.",
    "first-order": "The model is solved with proximal maps and matrix-vector products only.",
    "cvxpy": "The model is handed to a conic solver through CVXPY.",
    "subgradient": "The subproblem is solved by averaged subgradient steps.",
}


def explain(
    structure: Structure, form: str, subsolver: str, notes: Sequence[str], by_work: bool = False
) -> Explanation:
    """The explanation of a run in this form, which may be chosen `by_work`. `notes` say what is sampled."""
    return Explanation.of(
        lambda typeset: _Writer(structure, form, typeset, by_work).sections(subsolver, notes)
    )


def _unweighted(part: Part) -> Expr:
    """The part's atom as an expression that prints well. It shares its nodes with the part's argument."""
    atom: Any = part.atom
    if isinstance(atom, Composite):
        return atom.nest.root
    if isinstance(atom, BlackBox | UserProx):
        return atom.declared
    if isinstance(atom, Quantile) and atom.settings().get("tau") == 1:
        excess = build(np.maximum, atom.args[0], 0)
        return excess.sum() if excess.shape else excess
    return part.source if atom.is_set else atom


def _maps(part: Part) -> list[Expr]:
    """The nonlinear smooth maps inside a part."""
    leaves = part.atom.nest.rules.leaves if isinstance(part.atom, Composite) else [part.argument]
    return [leaf for leaf in leaves if leaf.degree > AFFINE]


def _kink(node: Expr) -> str | None:
    """The name of the operation, if the node puts a kink into smooth arguments."""
    if not node.degree:
        return None
    if isinstance(node, Elementwise):
        name = node.function.name
        if name == "hypot" or (name == "sqrt" and _sum_of_squares(node.args[0])):
            return "a distance"
        return name.replace("absolute", "abs") if node.function.kinked else None
    if isinstance(node, Largest | Length):
        return "max" if isinstance(node, Largest) else "norm"
    return None if getattr(node, "smooth", True) else type(node).__name__


def _sum_of_squares(node: Expr) -> bool:
    terms = [node]
    while terms:
        node = terms.pop()
        if isinstance(node, Sum) or (isinstance(node, Combination) and not node.offset):
            terms += node.args
        elif isinstance(node, MatMul) and node.args[0] is node.args[1]:
            continue
        elif not (isinstance(node, Elementwise) and node.function.name == "square"):
            return False
    return True


def _listed(items: Sequence[str]) -> str:
    items = list(dict.fromkeys(items))
    items = items if len(items) <= _FEW else [*items[: _FEW - 1], f"{len(items) - _FEW + 1} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


class _Writer:
    def __init__(self, structure: Structure, form: str, typeset: bool, by_work: bool) -> None:
        self.structure, self.form, self.typeset, self.by_work = structure, form, typeset, by_work
        self.variables = list(structure.layout.slices)
        self.nodes = walk([structure.objective, *structure.constraints])
        self.taken = {getattr(node, "name", None) for node in self.nodes}
        sums = [node for node in self.nodes if isinstance(node, Combination)]
        self.divisors = {node.coefficients[0]: node.divisor for node in sums if node.divisor}
        self.means = {inner: node for node in sums if isinstance(node, Mean) for inner in walk(node.args)}
        self.terms = [p for p in structure.parts if p.constraint is None and p.role != "penalty"]
        self.penalties = [p for p in structure.parts if p.role == "penalty"]
        self.black_boxes = {id(part) for part in structure.black_boxes}
        self.definitions: list[str] = []
        several = len(self.variables) > 1
        self.x = self.fresh("x", "z", "w") if several else self.name(str(self.variables[0]))
        self.xk = self.pick(f"{self.x}ₖ", f"{{{self.x}}}_k")
        self.mu = self.pick("μ", r"\mu")
        self.step = f"{self.x} - {self.xk}"
        if several:
            self.definitions.append(f"{self.x} = ({', '.join(map(self.spelt, self.variables[:8]))})")

    def term(self, part: Part) -> Expr:
        """The part with its weight, written as the user wrote it where that can be told."""
        term, weight, mean = _unweighted(part), part.weight, self.means.get(part.source)
        if part.atom.is_set:
            return term
        if mean is not None:
            if part.atom.separable and part.argument.size % mean.feed.size == 0:
                term, weight = term / _BATCH_SIZE, float(f"{weight * mean.feed.size:.12g}")
            term = Mean(term, mean.feed, ())
        term = term if part.factor is None else part.factor * term
        return term / self.divisors[weight] if weight in self.divisors else weight * term

    def pick(self, text: str, typeset: str) -> str:
        return typeset if self.typeset else text

    def name(self, name: str) -> str:
        return self.pick(name, latex_name(name))

    def fresh(self, *letters: str) -> str:
        """A symbol that is none of the user's names."""
        numbered = (f"{letters[0]}{k}" for k in itertools.count(2))
        name = next(name for name in itertools.chain(letters, numbered) if name not in self.taken)
        self.taken.add(name)
        return self.name(name)

    def spelt(self, node: Expr, names: Mapping[int, str] | None = None) -> str:
        return (latex if self.typeset else show)(node, names)

    def math(self, formula: str | Expr) -> str:
        text = formula if isinstance(formula, str) else self.spelt(formula)
        return self.pick(unbroken(text), f"${text}$")

    def sections(self, subsolver: str, notes: Sequence[str]) -> list[Section]:
        sections = [
            self.problem(),
            Section("Terms", list(self.roles())),
            Section("Constraints", list(self.constraints())),
            Section(f"Form: {self.form}", sentences=list(self.why())),
            self.model(),
            Section("Kinks inside the maps", list(self.inner_kinks())),
            Section(f"Subsolver: {subsolver}", sentences=list(self.how(subsolver))),
            Section("Derivatives", list(self.derivatives()), list(self.kinks())),
            Section("Sampling", sentences=notes),
            Section("Guarantee", sentences=list(self.guarantee(sampled=bool(notes)))),
        ]
        return [section for section in sections if section.rows or section.sentences]

    def problem(self) -> Section:
        def sized(variable: Variable) -> str:
            x = variable.written
            size = " × ".join(f"{k:,}" for k in x.shape) + " entries" * (x.ndim == 1)
            return f"{self.math(variable)} ({size if x.size > 1 else 'a number'}{', complex' * x.is_complex})"

        rows = [("minimise", self.math(self.structure.objective))]
        rows += [("over", _listed([sized(variable) for variable in self.variables]))]
        return Section("Problem", rows + self.headed("subject to", self.structure.constraints))

    def headed(self, heading: str, formulas: Sequence[str | Expr]) -> list[tuple[str, str]]:
        """A row for each of the first few formulas, with the heading on the first."""
        shown = list(dict.fromkeys(map(self.math, formulas[:_FEW])))
        shown += [f"and {len(formulas) - _FEW:,} more"] * (len(formulas) > _FEW)
        return [("" if k else heading, text) for k, text in enumerate(shown)]

    # Roles.

    def linearised(self, part: Part) -> bool:
        """Whether the model replaces the whole part by its slope."""
        if self.form == PROXIMAL_POINT:
            return False
        return part.differentiable if self.form == PROX_GRADIENT else part.role == "smooth"

    def roles(self) -> Iterator[tuple[str, str]]:
        smooth, whole = self.structure.smooth, self.form == PROXIMAL_POINT
        for part in self.terms:
            yield self.math(self.term(part)), self.role(part)
        if smooth.degree > AFFINE:
            yield self.math(smooth), f"{_smoothness(smooth)}: " + ("kept exact" if whole else "linearised")
        elif smooth.degree:
            yield self.math(smooth), "linear: kept exact"

    def role(self, part: Part) -> str:
        atom = part.atom
        if self.linearised(part):
            return f"{_smoothness(part.argument)}: linearised"
        if id(part) in self.black_boxes:
            return "a black box: known by its values and subgradients"
        if isinstance(atom, UserProx):
            kind = "known by the prox that you gave"
        elif atom.weak_convexity:
            kind = "not weakly convex, with an exact prox" if _outside(part) else "a weakly convex penalty"
        elif part.affine:
            kind = "a convex set" if atom.is_set else "convex"
        else:
            kind = f"a convex function of a {_smoothness(part.argument)} map"
        if part.affine or self.form == PROXIMAL_POINT:
            return f"{kind}: kept exact"
        steps = ", which gives Gauss–Newton steps" * isinstance(atom, SumSquares)
        return f"{kind}: the map is linearised{steps}"

    def constraints(self) -> Iterator[tuple[str, str]]:
        for part in self.structure.parts:
            if part.role == "penalty":
                handling = f"nonlinear: an exact penalty, whose weight {self.math(self.mu)} the solver finds"
            elif part.constraint is not None:
                kind = "not convex, with an exact projection" if _outside(part) else "convex"
                handling = f"{kind}: kept exact in every subproblem"
            else:
                continue
            others = len(part.constraint) - 1 if isinstance(part.constraint, tuple) else 0
            yield self.math(part.source) + f" and {others:,} like it" * bool(others), handling

    def why(self) -> Iterator[str]:
        structure, default = self.structure, self.structure.forms[0]
        if self.by_work:
            yield "The objective is smooth, and a gradient costs far less than a step with its Jacobians."
        elif self.form != default:
            yield "You chose it with the method option."
        elif structure.black_boxes:
            yield f"{self.math(structure.black_boxes[0].source)} is a black box, so it has no model."
        elif structure.unsplit:
            yield f"Prox asks to keep {self.math(structure.unsplit[0])} exact."
        elif default == PROXIMAL_POINT:
            yield "There is nothing to linearise."
        elif default == PROX_GRADIENT:
            kept = any(not self.linearised(part) for part in structure.parts)
            rough = any(map(_is_rough, [structure.smooth, *(part.argument for part in structure.parts)]))
            yield (
                f"The objective is {'piecewise ' * rough}smooth"
                + ", apart from what can be kept exact." * kept
                + "." * (not kept)
            )
        elif all(part.affine for part in structure.parts):
            yield f"{self.math(structure.smooth)} has kinks inside, which the subproblem keeps."
        else:
            part = next(part for part in structure.parts if not part.affine)
            if part.role == "penalty":
                yield f"The penalty for {self.math(part.source)} is a convex function of a nonlinear map."
            else:
                kind = _smoothness(part.argument)
                yield f"{self.math(self.term(part))} is a convex function of a nonlinear {kind} map."
        others = [f"{form} (the default)" if form == default else form for form in structure.forms]
        others.pop(structure.forms.index(self.form))
        yield (
            f"Also valid: {_listed(others)}. Choose with the method option."
            if others
            else "No other form is valid."
        )

    # The subproblem.

    def model(self) -> Section:
        structure, xk = self.structure, self.xk
        slopes = [self.term(part) for part in self.terms if self.linearised(part)]
        kept = [part for part in self.terms if not (self.linearised(part) or part.atom.is_set)]
        pieces = []
        if structure.smooth.degree > AFFINE and self.form != PROXIMAL_POINT:
            slopes.append(structure.smooth)
        elif structure.smooth.degree:
            pieces.append(self.spelt(structure.smooth))
        if slopes:
            g = self.symbol(sum(slopes[1:], slopes[0]), "g")
            slope = self.pick(f"∇{g}({xk})ᵀ", rf"\nabla {g}({xk})^\top ")
            pieces.append(f"{g}({xk}) + {slope}({self.step})")
        pieces += self.modelled(kept)
        pieces += [self.mu + self.pick(" * ", " ") + text for text in self.modelled(self.penalties)]
        pieces.append(
            self.pick(f"‖{self.step}‖² / (2γ)", rf"\tfrac{{1}}{{2\gamma}} \lVert {self.step} \rVert^2")
        )
        pieces[1:] = [f"- {piece[1:]}" if piece[0] == "-" else f"+ {piece}" for piece in pieces[1:]]
        formula = " ".join(pieces)
        lines = [formula] if len(formula) <= _LINE * (2.5 if self.typeset else 1) else pieces
        rows = [("" if k else "minimise", self.math(line)) for k, line in enumerate(lines)]
        rows += self.headed("subject to", [part.source for part in structure.parts if part.atom.is_set])
        rows += self.headed("where", self.definitions)
        gamma = self.math(self.pick("γ", r"\gamma"))
        key = f"The step size {gamma} grows when a step is accepted, and shrinks when it is not."
        return Section(f"Subproblem at the point {self.math(xk)}", rows, [key])

    def modelled(self, parts: Sequence[Part]) -> list[str]:
        """Each part with its nonlinear maps linearised, if this form does that."""
        texts = []
        for part in parts[:_FEW]:
            names = {}
            for inner in _maps(part)[:_FEW] if self.form != PROXIMAL_POINT else ():
                c = self.symbol(inner, "c")
                slope = self.pick(f"∇{c}", rf"\nabla {c}")
                names[id(inner)] = f"{c}({self.xk}) + {slope}({self.xk})({self.step})"
            texts.append(self.spelt(self.term(part), names))
        return texts + [self.pick("…", r"\ldots")] * (len(parts) > _FEW)

    def symbol(self, expression: Expr, letter: str) -> str:
        """The user's name for this function of all the variables, or a new one with its definition."""
        inputs = getattr(expression, "inputs", expression.args)
        held = isinstance(expression, Mark | Opaque) and expression.function is not None
        if held and list(map(id, inputs)) == list(map(id, self.variables)):
            return self.name(function_name(expression))
        symbol = self.fresh(letter)
        shown = expression.args[0] if isinstance(expression, Mark) and not held else expression
        self.definitions.append(f"{symbol}({self.x}) = {self.spelt(shown)}")
        return symbol

    def inner_kinks(self) -> Iterator[tuple[str, str]]:
        for node, bends in self.structure.nests.found[:_MANY]:
            yield self.math(node), _BENDS[bends]

    def how(self, subsolver: str) -> Iterator[str]:
        structure = self.structure
        if self.form == PROXIMAL_POINT and not (structure.affine or structure.black_boxes):
            yield "Each subproblem is itself solved by APS, on a model of the same terms."
        yield _SUBSOLVERS.get(subsolver, "It is chosen when the solve starts.")

    # Derivatives.

    def derivatives(self) -> Iterator[tuple[str, str]]:
        """A row for each of the user's functions, and one for the algebra outside them."""
        outside = {id(self.structure.objective), *map(id, self.structure.constraints)}
        rows, algebra = [], False
        for node in reversed(self.nodes):
            marked = isinstance(node, Mark) and node.function is not None
            if isinstance(node, Opaque):
                rows.append((self.math(self.name(function_name(node))), _source(node)))
            elif marked and getattr(node.args[0], "function", None) is not node.function:  # type: ignore[attr-defined]
                body = show(node.args[0])
                readable = "<" not in body and "…" not in body
                source = f"traced to {self.math(node.args[0])}" if readable else "traced"
                rows.append((self.math(self.name(function_name(node))), f"exact: {source}"))
            if id(node) in outside:
                outside.update(map(id, node.inputs if marked else node.args))  # type: ignore[attr-defined]
                algebra |= isinstance(node, Elementwise | MatMul) and node.degree == SMOOTH
        yield from dict.fromkeys(reversed(rows))
        if algebra or not rows:
            yield "the rest" if rows else "every term", "exact: traced through each array operation"

    def kinks(self) -> Iterator[str]:
        found = []
        for node in self.nodes:
            if hasattr(node, "excuse"):
                yield f"{self.math(node)} is taken as smooth on each branch. {node.excuse}."
            elif isinstance(node, Mark) and node.role != "prox":
                kinks = [kink for inner in walk(node.args) if (kink := _kink(inner))]
                found += [f"{self.math(node)} has a kink, from {_listed(kinks)}."] if kinks else []
        if found:
            yield from found[:_FEW]
            yield "It is taken as smooth on your word, and at a kink a one-sided slope is used."
        if any(type(n) is Opaque and n.derivative is None and n is self.structure.smooth for n in self.nodes):
            yield (
                "The objective's structure cannot be seen, so it is taken as smooth. If it is not, write it "
                "with an atom around its smooth part, as in Norm1(Residual(c))."
            )

    # The guarantee.

    def beyond(self) -> Iterator[str]:
        """What is outside the guarantee, and what a run shows all the same."""
        reasons = list(
            dict.fromkeys(f"{self.math(node)} {why}" for node, why in self.structure.outside[:_FEW])
        )
        yield f"{'; '.join(reasons)}."
        yield "So the rules cannot show weak convexity, and this problem is outside the guarantee."
        if self.structure.nests.outside:
            yield (
                'No step raises the objective. "Converged" means that the model finds no descent at the '
                "point, nor from the other side of a kink that the point is on."
            )
        else:
            yield "The steps are exact and never raise the objective."
        yield "Where a run ends depends on the start. The starts option looks for other ends."

    def guarantee(self, sampled: bool) -> Iterator[str]:
        structure = self.structure
        if structure.outside:
            yield from self.beyond()
            return
        given = [p for p in structure.parts if id(p) in self.black_boxes or isinstance(p.atom, UserProx)]
        needs = ["the objective is bounded below"]
        if not structure.affine:
            needs.append("the smooth functions have Lipschitz derivatives where the iterates go")
        if self.form == PROX_LINEAR and not all(part.affine for part in structure.parts):
            needs.append("the convex functions around them are Lipschitz there")
        if given:
            needs.append(f"{_listed([self.math(part.source) for part in given])} is weakly convex")
        rate = self.pick("O(1/ε²)", r"$O(1/\varepsilon^2)$")
        yield f"APS reaches an ε-stationary point in {rate} iterations, and needs no constant to be known."
        yield f"This assumes that {'; that '.join(needs)}."
        if sampled:
            yield "With samples it holds with high probability, if they are accurate often enough."
        if self.penalties:
            yield "It holds for the penalised objective, so success also needs the constraints to be met."
        if structure.affine and not given and not any(part.atom.weak_convexity for part in structure.parts):
            yield "The problem is convex, so a stationary point is a global minimum."
        else:
            yield "A stationary point need not be a global minimum. The starts option looks for others."


def _is_rough(node: Expr) -> bool:
    return node.degree > SMOOTH


def _smoothness(node: Expr) -> str:
    return "piecewise smooth" if _is_rough(node) else "smooth"


def _outside(part: Part) -> bool:
    """Whether the atom has no finite weak convexity."""
    return part.atom.weak_convexity == np.inf


def _source(node: Opaque) -> str:
    if isinstance(node, Declared):
        return "none needed: the user's prox is called" if node.proximal_map else "the user's subgradient"
    if isinstance(node, Followed):
        return "exact: traced again wherever a condition turns"
    if node.derivative is not None:
        return f"the user's {'jac' if node.shape else 'grad'}, checked near the start"
    return f"finite differences, because {node.reason}"
