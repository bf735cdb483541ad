"""Restarted Halpern primal-dual hybrid gradient, with one adaptive weight for each block.

It minimises G(s) + Σ hᵢ(offsetᵢ + Jᵢ s), where G is the `DirectPart`. One step is

    s⁺ = prox of G at s − τ Σ Jᵢᵀyᵢ,        yᵢ⁺ = prox of σᵢhᵢ* at yᵢ + σᵢ (offsetᵢ + Jᵢ (2s⁺ − s)).

With norms Lᵢ and weights ωᵢ, σᵢ = ωᵢ / Lᵢ and 1/τ = Σ ωᵢLᵢ, which is stable for any weights. Each weight
tends to the ratio of how far yᵢ and s travel between restarts, so the rate does not depend on γ or on units.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from apsmodel.atoms.kernels import length
from apsmodel.errors import SubsolverError
from apsmodel.linalg.linear import Array
from apsmodel.scheme import deadline
from apsmodel.subsolvers.costs import Patience
from apsmodel.subsolvers.dual_blocks import Block, Map
from apsmodel.subsolvers.proximal import EPS, DirectPart
from apsmodel.subsolvers.subproblem import Accuracy

_SINGLE_ERROR = 1e-6  # allowed for a product in single precision, relative to the norms of its factors
_TINY = float(np.finfo(float).tiny)
_MAX_SWING = 100.0  # the most that the measured ratio may differ from a weight at one restart


@dataclass
class Dual:
    """What a block keeps from one call to the next."""

    map: Map
    sources: tuple[Any, Any]
    y: Array
    weight: float = 0.0
    guess: float = 0.0  # the stiffness that the weight started from


@dataclass(frozen=True)
class Iterate:
    """A step with its multipliers, and the slope and diagonal whose direct minimiser it is."""

    step: Array
    duals: list[Array]
    slope: Array
    diagonal: Any


def _dual_force(dual: Dual, y: Array) -> float:
    """A bound on the length of Jᵀy."""
    return dual.map.norm * math.sqrt(y @ (y / dual.map.rows))


class PrimalDual:
    """One run of the method. The state is one vector: s, Σ Jᵀy, then y and J s for each block."""

    def __init__(self, part: DirectPart, blocks: list[Block], duals: list[Dual], center: Array) -> None:
        self.part, self.blocks, self.duals, self.center = part, blocks, duals, center
        self.convex = not any(stage.term.atom.weak_convexity for stage in part.stages)
        self.columns = self._column_sizes()
        for block, dual in zip(blocks, duals, strict=True):
            dual.map.weigh(self.columns, block.separable)
        self.n = n = len(center)
        ends = 2 * n + 2 * np.cumsum([len(block.offset) for block in blocks])
        self.slices = [
            (slice(end - 2 * len(b.offset), end - len(b.offset)), slice(end - len(b.offset), end))
            for b, end in zip(blocks, ends.tolist(), strict=True)
        ]
        self.size, self.iterations = int(ends[-1]), 0
        self.single = [False] * len(blocks)
        # A set holds to rounding of its argument, which is a sum of terms of about this size.
        signs = np.resize([1.0, -1.0, -1.0], n)
        self.slack = [
            1e-11 * float(np.abs(b.offset).max() + np.abs(d.map.forward(center * signs)).max())
            if b.is_set
            else 0.0
            for b, d in zip(blocks, duals, strict=True)
        ]
        self.starts_inside = part.holds_at_zero() and self._holds([0.0] * len(blocks))
        self.far, self.floor = self._primal_length(center), float(np.min(part.diagonal / self.columns))
        self.best: tuple[float, Iterate] | None = None  # the feasible iterate with the largest decrease
        self.ceiling = math.inf  # no step has a larger decrease
        self.nearby = math.inf  # the gap of the best iterate, over a ball as wide as it or the centre
        self.shortfall = math.inf  # the last error, as a multiple of the one allowed
        self.closest = math.inf, 0  # the least error so far in units of rounding, and when it came

    def _column_sizes(self) -> Any:
        """The squared size of each column over all blocks, or 1 if they are much alike."""
        columns = np.zeros(len(self.center))
        for dual in self.duals:
            own = dual.map.columns
            columns += 1.0 if own is None else own / (own.mean() or 1.0)
        least = columns.min(initial=np.inf, where=columns > 0)
        if not columns.max() > 16 * least:
            columns, least = np.sign(columns), 1.0
        columns = self.part.levelled(np.maximum(columns, 1e-6 * least))
        return 1.0 if (columns == columns[0]).all() else columns

    def _primal_length(self, s: Array) -> float:
        return math.sqrt(s @ (s * self.columns)) if isinstance(self.columns, np.ndarray) else length(s)

    def _force_length(self, g: Array) -> float:
        return math.sqrt(g @ (g / self.columns)) if isinstance(self.columns, np.ndarray) else length(g)

    def _first_weights(self) -> None:
        """Guess the stiffness as force over reach. Keep the last weights if the last guess was similar."""
        duals, force, reach = self.duals, self._force_length(self.part.slope), 0.0
        for block, dual in zip(self.blocks, duals, strict=True):
            force = max(force, _dual_force(dual, block.slope(block.offset)))
            reach = max(
                reach, length(block.offset * dual.map.rows**0.5) / dual.map.norm, self.far * block.is_set
            )
        guess = max(force / (reach or self.far or 1.0), self.floor)
        for dual in duals:
            if not guess / _MAX_SWING < dual.guess < guess * _MAX_SWING:
                dual.weight, dual.guess = guess / dual.map.norm / len(duals), guess
            # A multiplier far larger than any force here would throw the first step far off.
            if _dual_force(dual, dual.y) > 1e3 * max(force, self.floor * reach):
                dual.y = np.zeros(len(dual.y))

    def _set_steps(self) -> None:
        self.stiffness = sum(dual.weight * dual.map.norm for dual in self.duals)
        self.inertia = self.stiffness * self.columns
        self.diagonal = self.part.diagonal + self.inertia
        self.sigmas = [dual.weight / dual.map.norm * dual.map.rows for dual in self.duals]
        if not 0 < self.stiffness < math.inf:
            raise SubsolverError("The first-order method's step sizes are out of range.")

    def _start(self, step: Array, ys: list[Array]) -> Array:
        state = np.zeros(self.size)
        state[: self.n] = step
        for dual, y, (own, image), single in zip(self.duals, ys, self.slices, self.single, strict=True):
            state[own] = y
            if y.any():
                state[self.n : 2 * self.n] += dual.map.backward(y, single)
            if step.any():
                state[image] = dual.map.forward(step, single)
        return state

    def _step(self, state: Array, anchor: Array, new: Array) -> Array:
        """Write the next point into `new`. Return the slope whose direct minimiser is its step."""
        n = self.n
        slope = self.part.slope + state[n : 2 * n] - self.inertia * state[:n]
        new[:n] = step = self.part.minimiser(slope, self.diagonal)
        # Rounding in single precision would keep y astir if it did not shrink with the distance travelled.
        relative = any(self.single)
        force = new[n : 2 * n]
        force[:] = anchor[n : 2 * n] if relative else 0.0

        def respond(k: int, rows: slice, moved: Array) -> Array:
            block, (own, image), whole = self.blocks[k], self.slices[k], self.sigmas[k]
            sigma: Any = whole[rows] if isinstance(whole, np.ndarray) else whole
            new[image][rows] = moved
            v = moved - state[image][rows]
            v += moved
            v += block.offset[rows]
            v *= sigma
            v += state[own][rows]
            new[own][rows] = y = block.dual_step(v, sigma)
            return y - anchor[own][rows] if relative else y

        for k, (block, dual) in enumerate(zip(self.blocks, self.duals, strict=True)):
            force += dual.map.round_trip(step, partial(respond, k), self.single[k], block.uniform)
        return slope

    def _holds(self, images: list[Any]) -> bool:
        for block, image, slack in zip(self.blocks, images, self.slack, strict=True):
            if block.is_set:
                r = block.offset + image
                if block.violation(r) > slack + 1e-10 * np.abs(r).max():
                    return False
        return True

    def run(
        self, accuracy: Accuracy, budget: int, start: Array, before: int, patience: Patience
    ) -> tuple[Iterate, float]:
        """The last iterate if it is accurate, or else the best; and its gap.

        `before` counts the iterations that led to the step `start`, so that restarts keep their rhythm.
        """
        if accuracy.relative >= 1e3 * _SINGLE_ERROR:
            pairs = zip(self.blocks, self.duals, strict=True)
            self.single = [dual.map.suits_single and not block.is_set for block, dual in pairs]
        self._first_weights()
        self._set_steps()
        state = self._start(start, [dual.y for dual in self.duals])
        anchor, new = state.copy(), np.empty(self.size)
        age, due, first, last = 0, 2, 0.0, math.inf
        while True:
            slope = self._step(state, anchor, new)
            self.iterations, age = self.iterations + 1, age + 1
            if (late := deadline.overdue()) or self.iterations >= min(due, budget):
                due = self.iterations + min(
                    2 + (before + self.iterations) // 8, 8 + (before + self.iterations) // 50
                )
                change = new - state
                done, spent = self._review(new, change, slope, accuracy)
                late = late or (not done and patience.is_lost(self.iterations, self.shortfall))
                if done or late or self.iterations >= budget or (spent and not any(self.single)):
                    if before and not done:
                        self._reweigh(new - anchor)
                    return self._outcome()
                residual, unstable = self._residual(new, change)
                # Restart on a good fall of the residual, on a fair one that has ended, or on a long wait.
                fallen = residual < 0.2 * first or last < residual < 0.8 * first
                if spent or unstable or fallen or age >= 0.36 * (before + self.iterations):
                    if spent:
                        self.single = [False] * len(self.blocks)
                        new = self._start(self.latest.step, self.latest.duals)
                    self._reweigh(new - anchor)
                    state[:], anchor[:], age, last = new, new, 0, math.inf
                    continue
                last = residual
            if age == 1:
                first = self._residual(new, new - state)[0]
            if self.convex:
                # Halpern's iteration on the reflection: state = (age (2 new − state) + anchor) / (age + 1).
                new *= 2
                np.subtract(new, state, out=state)
                state *= age
                state += anchor
                state *= 1 / (age + 1)
            else:
                state, new = new, state

    def _review(self, new: Array, change: Array, slope: Array, accuracy: Accuracy) -> tuple[bool, bool]:
        """Record the new point. Return whether it meets the accuracy, and whether only rounding is left."""
        n, part = self.n, self.part
        step, duals = new[:n].copy(), [new[own].copy() for own, _ in self.slices]
        self.latest = Iterate(step, duals, slope, self.diagonal)
        decrease, mismatch, blur, rounding = part.decrease(step), 0.0, 0.0, 0.0
        for block, dual, y, (_, image), single in zip(
            self.blocks, self.duals, duals, self.slices, self.single, strict=True
        ):
            fall, excess = block.assess(y, new[image])
            decrease, mismatch = decrease + fall, mismatch + excess
            blur += _dual_force(dual, y) * (_SINGLE_ERROR if single else 4 * EPS)
            rounding += block.rounding(y)
        # What the direct prox balanced, with the new multipliers in place of the old, leaves this gradient.
        imbalance = change[n : 2 * n] - self.inertia * change[:n]
        error, reach = self._force_length(imbalance), self._primal_length(step)
        gap = mismatch + float(imbalance @ (imbalance / part.diagonal)) / 2
        if any(self.single):
            gap += blur * (reach + (error + blur) / self.floor)
        if not math.isfinite(decrease + mismatch + error):
            raise SubsolverError("The first-order method met a value that is not finite.")
        self.ceiling = min(self.ceiling, decrease + gap + 1e-12 * abs(decrease) + rounding)
        if not self._holds([new[image] for _, image in self.slices]):
            return False, False

        # A huge γ makes the gap huge, as it allows for a minimiser very far off. It is then enough that
        # little is to be gained within the step's own length, or for the absolute test the center's.
        near = min(gap, mismatch + error * reach)
        wide = min(gap, mismatch + error * max(reach, self.far)) if reach or self.far else gap
        descends = decrease > 0 or not self.starts_inside
        self.shortfall = accuracy.shortfall(decrease, near if descends else math.inf, wide)
        done = self.shortfall <= 1
        if self.best is None or decrease >= self.best[0] or (done and self.convex):
            self.best = decrease, self.latest
        if self.convex and self.best[1] is self.latest:
            self.nearby = wide + max(-decrease, 0.0) * self.starts_inside

        noise = blur + min(EPS * self.stiffness * (self.far + reach), 1e6 * blur)
        margin = max(mismatch / (rounding + blur * reach or _TINY), error / (noise or _TINY))
        margin = min(margin, gap / (rounding or _TINY))
        if margin < self.closest[0] / 2:
            self.closest = margin, self.iterations
        idle = self.iterations - self.closest[1] > max(50, self.iterations / 2)
        return done, margin <= 4 or (idle and (self.closest[0] <= 1e4 or not self.convex))

    def _outcome(self) -> tuple[Iterate, float]:
        for dual, y in zip(self.duals, self.latest.duals, strict=True):
            dual.y = y
        if self.starts_inside and (self.best is None or self.best[0] < 0):
            self.best = 0.0, replace(self.latest, step=np.zeros(self.n))
        if self.best is None:
            raise SubsolverError("The first-order method found no point that meets the constraints.")
        decrease, best = self.best
        return best, max(self.ceiling - decrease, 0.0) if self.convex else math.inf

    def _residual(self, new: Array, change: Array) -> tuple[float, bool]:
        """The length of the change in the method's own norm, and whether a norm estimate proved too low."""
        moved = self._primal_length(change[: self.n])
        total, unstable = self.stiffness * moved**2, False
        for dual, (own, image), sigma, single in zip(
            self.duals, self.slices, self.sigmas, self.single, strict=True
        ):
            dy, dr = change[own], change[image]
            total += float(dy @ (dy / sigma - 2 * dr))
            if moved > (1e-4 if single else 1e-11) * self._primal_length(new[: self.n]):
                seen = math.sqrt(dr @ (dr * dual.map.rows)) / moved
                if seen > 0.99 * dual.map.norm:
                    dual.map.norm, unstable = 1.1 * seen, True
        if unstable:
            self._set_steps()
        return math.sqrt(abs(total)), unstable

    def _reweigh(self, travel: Array) -> None:
        moved = self._primal_length(travel[: self.n])
        for dual, (own, _) in zip(self.duals, self.slices, strict=True):
            swung = _dual_force(dual, travel[own]) / dual.map.norm
            ratio = swung / moved / dual.weight if moved else _MAX_SWING if swung else 1.0
            dual.weight *= min(max(ratio, 1 / _MAX_SWING), _MAX_SWING) ** 0.75
        # A block at rest keeps a small share, so that it can wake.
        least = 1e-4 * max(dual.weight * dual.map.norm for dual in self.duals)
        for dual in self.duals:
            dual.weight = max(dual.weight, least / dual.map.norm)
        self._set_steps()
