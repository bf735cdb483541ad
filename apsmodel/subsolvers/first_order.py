"""The matrix-free subsolver: it needs only products with each matrix and its transpose."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from apsmodel.atoms.base import Piece
from apsmodel.errors import SubsolverError
from apsmodel.linalg import linear
from apsmodel.linalg.factorisations import diagonal_of
from apsmodel.linalg.linear import Array, Matrix, Selection
from apsmodel.subsolvers import least_squares
from apsmodel.subsolvers.accelerated import Accelerated, product_with
from apsmodel.subsolvers.costs import Patience
from apsmodel.subsolvers.dual_blocks import Block, Map, PieceBlock, QuadraticBlock, blocks, has_blocks
from apsmodel.subsolvers.primal_dual import Dual, PrimalDual
from apsmodel.subsolvers.proximal import EPS, DirectPart, Stage, all_squares
from apsmodel.subsolvers.subproblem import Accuracy, Solution, Subproblem, Term

_HALF_SQUARES = Piece(-np.inf, np.inf, curvature=1.0)
# The primal-dual method's last digits come slowly. On a large problem that has proved slow, it claims fewer.
_PRECISION, _SLOW_PRECISION = 1e-9, 1e-7
_WORK = 8e7  # iterations × entries of a call, so that a large run still sees its callback and its time limit


class FirstOrder:
    """Conjugate gradients for sums of squares, proximal gradients if they have exact proxes beside them,
    and otherwise a warm-started primal-dual method.

    It stops when the duality gap meets the accuracy. Because that gap grows with γ, it also stops when
    the gap over a ball as wide as the step meets it. It reports both.

    Parameters
    ----------
    rival : int, optional
        The iterations that another subsolver would cost. A solve that is heading for more is given up.

    Attributes
    ----------
    budget : int
        The most iterations of one call. When they run out, the best step so far is returned.
    iterations : int
        How many the last call took. Each has one product with every matrix and with its transpose.
    unmet : int
        How many it has taken since it last met the accuracy.
    """

    name = "first-order"

    def __init__(self, rival: int | None = None) -> None:
        self.budget, self.iterations, self.unmet = rival or 10_000, 0, 0
        self._on_trial, self._patience = rival is not None, Patience(math.inf)
        self._precision, self._reached = _PRECISION, np.zeros(0)
        self._duals: list[Dual] = []
        self._squares: tuple[list[Term], Matrix, Array] | None = None
        self._stiffness = 1.0
        self._root: tuple[Array, Array] | None = None

    @np.errstate(all="ignore")
    def refusal(self, subproblem: Subproblem) -> str | None:
        """Why it cannot solve the subproblem, or None."""
        for term in subproblem.terms:
            name = term.name
            if 0 < term.atom.weak_convexity < math.inf:
                return f"{name} is not convex"
            if not has_blocks(term):
                return f"{name} is not smooth, and has neither a closed-form prox nor linear-quadratic pieces"
        if any(term.atom.weak_convexity for term in subproblem.terms):
            for i, reason in DirectPart(_levelled(subproblem)[0]).left.items():
                if subproblem.terms[i].atom.weak_convexity:
                    return f"{subproblem.terms[i].name} is not convex, and {reason}"
        return None

    @np.errstate(all="ignore")
    def solve(self, subproblem: Subproblem, accuracy: Accuracy) -> Solution:
        """Solve the subproblem to the accuracy, or as far as the budget allows."""
        if reason := self.refusal(subproblem):
            raise SubsolverError(f"{reason}.")
        self.iterations, terms = 0, subproblem.terms
        found: dict[int, Array] = {}
        allowed = self.budget
        if self._on_trial and not self.unmet:
            # An exact model takes this method a few solves, where it takes a factorisation one.
            self._patience = Patience(self.budget / (2 if accuracy.final else 1))
        else:
            self._patience = Patience(math.inf)
        if all_squares(terms):
            step, gap = self._conjugate_gradients(subproblem, accuracy)
            nearby, precision = gap, 0.0
            found = {i: 2 * term.weight * term.argument(step).ravel() for i, term in enumerate(terms)}
        else:
            size = 2 * len(subproblem.center) + sum(len(term.offset) for term in terms)
            allowed = min(allowed, max(int(_WORK / size), 100))
            levelled, excess = _levelled(subproblem)
            part = DirectPart(levelled)
            smooth = all_squares([terms[i] for i in part.left]) and not any(
                t.atom.weak_convexity for t in terms
            )
            if smooth and (part.left or subproblem.curvature is not None):
                step, gap, nearby = self._accelerated(subproblem, part, excess, accuracy, allowed, found)
            else:
                step, gap, nearby = self._primal_dual(subproblem, part, excess, accuracy, allowed, found)
            if self.iterations >= allowed < self.budget:
                self._precision = _SLOW_PRECISION
            precision = self._precision if self.iterations else 0.0
        self.unmet = self.unmet + self.iterations if self.iterations >= allowed else 0
        self.unmet += self.budget * self._patience.lost
        if not math.isfinite(step @ step):
            raise SubsolverError("The step is not finite.")
        return Solution(step, gap, [found[i] for i in range(len(terms))], self.name, nearby, precision)

    def _accelerated(
        self,
        subproblem: Subproblem,
        part: DirectPart,
        excess: Selection | None,
        accuracy: Accuracy,
        budget: int,
        found: dict[int, Array],
    ) -> tuple[Array, float, float]:
        terms, curvature, n = [subproblem.terms[i] for i in part.left], subproblem.curvature, len(part.slope)
        if self._squares is None or not least_squares.same_maps(terms, self._squares[0]):
            A = least_squares.stack(terms, n)
            self._squares = terms, A, linear.column_squares(A)
        _, A, columns = self._squares
        columns = columns + (0.0 if curvature is None else diagonal_of(curvature))
        product, extra = product_with(A, curvature), 0.0 if excess is None else linear.column_squares(excess)
        times = product if excess is None else lambda s: product(s) + extra * s
        pull = linear.rmatvec(A, least_squares.stack_offsets(terms))
        method = Accelerated(part, times, pull, columns + extra, self._stiffness)
        try:
            step = method.run(accuracy, budget, np.zeros(n), found, self._patience)
        finally:
            self.iterations = method.iterations
        self._stiffness = method.stiffness
        found.update(
            {i: 2 * t.weight * t.argument(step).ravel() for i, t in zip(part.left, terms, strict=True)}
        )
        return step, method.gap, method.nearby

    def _primal_dual(
        self,
        subproblem: Subproblem,
        part: DirectPart,
        excess: Selection | None,
        accuracy: Accuracy,
        budget: int,
        found: dict[int, Array],
    ) -> tuple[Array, float, float]:
        rest = [block for i in part.left for block in blocks(subproblem.terms[i], i)]
        found.update({i: np.zeros(len(subproblem.terms[i].offset)) for i in part.left})
        curvature = subproblem.curvature
        for J in (excess, self._curvature_root(curvature) if isinstance(curvature, np.ndarray) else None):
            if J is not None and J.shape[0]:
                rest.append(PieceBlock(_HALF_SQUARES, 1.0, np.zeros(J.shape[0]), J, None))
        if not (curvature is None or isinstance(curvature, np.ndarray)):
            rest.append(QuadraticBlock(curvature))
        if not rest:
            return part.minimiser(part.slope, part.diagonal, found), 0.0, 0.0
        earlier = self._duals if len(self._duals) == len(rest) else [None] * len(rest)
        duals = [_dual(block, dual) for block, dual in zip(rest, earlier, strict=True)]
        self._duals = []  # a run that fails leaves nothing to start from
        method = PrimalDual(part, rest, duals, subproblem.center)
        # A call that was cut short goes on from its last iterate, which need not have been its best.
        before = self.unmet if accuracy.final else 0
        start = self._reached - subproblem.center if before else np.zeros(len(subproblem.center))
        try:
            last, gap = method.run(accuracy, budget, start, before, self._patience)
        finally:
            self.iterations = method.iterations
        self._duals, self._reached = duals, subproblem.center + method.latest.step
        if part.stages or part.squares or part.fixed:
            part.minimiser(last.slope, last.diagonal, found)
        for block, y in zip(rest, last.duals, strict=True):
            if block.position is not None:
                found[block.position] += y if block.outer is None else linear.rmatvec(block.outer, y)
        return last.step, gap, method.nearby

    def _curvature_root(self, curvature: Array) -> Array:
        if self._root is None or self._root[0] is not curvature:
            self._root = curvature, least_squares.root(curvature)
        return self._root[1]

    def _conjugate_gradients(self, subproblem: Subproblem, accuracy: Accuracy) -> tuple[Array, float]:
        part, curvature = DirectPart(subproblem), subproblem.curvature
        terms = [subproblem.terms[i] for i in part.left]
        A, r = least_squares.stack(terms, len(part.slope)), least_squares.stack_offsets(terms)
        sizes = (
            part.diagonal + linear.column_squares(A) + (0.0 if curvature is None else diagonal_of(curvature))
        )
        method = least_squares.ConjugateGradients(
            A, r, part.slope, part.diagonal, curvature, lambda v: v / sizes
        )
        floor = EPS**2 * (method.energy + float(r @ r))
        while self.iterations < self.budget and method.energy > floor and method.advance():
            self.iterations += 1
            near = math.sqrt(2 * method.energy * float(method.step @ (sizes * method.step)))
            target = accuracy.relative * method.decrease
            # A decrease near the absolute accuracy may end the run, so it must rest on the whole gap.
            telling = method.decrease > 1e3 * accuracy.absolute
            if (telling and near <= target) or method.gap() <= max(target, accuracy.absolute):
                break
        return method.step, method.gap()


def _dual(block: Block, earlier: Dual | None) -> Dual:
    """The block's map and start, with as much of the earlier call's as still fits."""
    sources = block.outer, block.inner
    if earlier is not None and len(earlier.y) != len(block.offset):
        earlier = None
    if earlier is not None and all(a is b for a, b in zip(sources, earlier.sources, strict=True)):
        return earlier
    J = block.inner if block.outer is None else linear.product(block.outer, block.inner)
    if earlier is not None and earlier.map.adopt(J):
        return replace(earlier, sources=sources)
    own = Map(J)
    own.adopt(J)
    return (
        Dual(own, sources, np.zeros(len(block.offset)))
        if earlier is None
        else replace(earlier, map=own, sources=sources)
    )


def _levelled(subproblem: Subproblem) -> tuple[Subproblem, Selection | None]:
    """Lower the metric until each direct atom that couples its entries has one step for all of them.

    What is taken off comes back as ‖J s‖² / 2, with the J that is returned.
    """
    n = len(subproblem.center)
    metric = np.ones(n) if subproblem.metric is None else subproblem.metric
    level = metric.copy()
    for term in subproblem.terms:
        if term.direct and not term.atom.separable and term.atom.offers("prox"):
            index, shape = term.matrix.index, term.matrix.factors**2
            level[index] = shape * Stage(0, term, subproblem.center).evened(level[index] / shape, True)
    index = np.flatnonzero(metric - level > 4 * EPS * metric)
    if not len(index):
        return subproblem, None
    return replace(subproblem, metric=level), Selection(
        index, n, np.sqrt((metric - level)[index] / subproblem.gamma)
    )
