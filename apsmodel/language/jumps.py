"""Look for a jump in a function that chooses among branches, by walking across each switch."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from apsmodel.language.expression import Expr, Variable, evaluate, walk
from apsmodel.language.nodes import Mark
from apsmodel.language.opaque import Opaque, name_of
from apsmodel.language.selection import Where

_CHOICES = 8  # more choices than this come from a loop, and a few of them speak for the rest
_REACHES = (1e-2, 1.0, 1e2)  # how far a switch is sought, as multiples of the point's size
_GAP = 1e-9  # the half-width of a crossing, as a share of the reach
_SUDDEN = 100  # a jump is this many times the change over as long a stretch on either side
_VISIBLE = 1e-7  # a smaller jump, as a share of the value, is the seam between a formula and its series
_WALL = 1e3  # a jump this many times the value is a guard, which a run never crosses

_ROUNDINGS = frozenset({"floor", "ceil", "round", "around", "rint", "trunc", "fix"})

_Line = Callable[[float], dict[Variable, Any]]


def first_jump(
    roots: Sequence[Expr], point: Mapping[Variable, Any], limits: Mapping[Variable, Any], kinked: bool
) -> Expr | None:
    """A node at which one of the roots is seen to jump, on a line through the point and within the limits.

    Roundings are tried and, if `kinked`, choices. Those inside a block that the user calls smooth are not,
    nor is a function that calls their code.
    """
    nodes = walk(roots)
    open_nodes = set(roots)
    for node in reversed(nodes):
        if node in open_nodes and not (isinstance(node, Mark) and node.role != "prox"):
            open_nodes.update(node.args)
    calls = [node for node in nodes if isinstance(node, Opaque)]
    if not all(node.place and name_of(node.function) in _ROUNDINGS for node in calls):
        return None
    choices: list[Any] = [node for node in nodes if kinked and type(node) is Where and node.switch.degree]
    if not (choices := [node for node in choices + calls if node in open_nodes]):
        return None
    rng = np.random.default_rng(0)
    for k in np.unique(np.linspace(0, len(choices) - 1, _CHOICES).astype(int)):
        move = {v: rng.standard_normal(v.shape) * (np.abs(x).max() or 1.0) for v, x in point.items()}

        def line(t: float, move: Any = move) -> dict[Variable, Any]:
            return {
                v: np.clip(x + t * move[v], *(limits or {}).get(v, (-np.inf, np.inf)))
                for v, x in point.items()
            }

        if isinstance(node := choices[k], Opaque):
            switch = abs(node - evaluate([node], point)[0]) - _GAP
        else:
            switch = node.switch
        for place, gap in _crossings(switch, line):
            sides = [evaluate(roots, line(place + gap * side), nodes) for side in (-3, -1, 1, 3)]
            if any(is_sudden(*values) for values in zip(*sides, strict=True)):
                return node
    return None


def _crossings(switch: Expr, line: _Line) -> Iterator[tuple[float, float]]:
    """A few places on the line where an entry of the switch is zero, each with a half-width."""
    from scipy.optimize import brentq

    order = walk([switch])

    def at(t: float) -> Any:
        return np.ravel(evaluate([switch], line(t), order)[0])

    here = at(0.0)
    for sign in (1.0, -1.0):
        for reach in _REACHES:
            there = at(sign * reach)
            turned = np.flatnonzero((np.sign(here) * np.sign(there) <= 0) & (here != there))
            for k in np.unique(turned[[0, -1]]) if turned.size else ():
                try:
                    place = brentq(lambda t, k=k: at(t)[k], 0, sign * reach, xtol=1e-2 * _GAP * reach)
                except (ValueError, RuntimeError):  # the switch is not defined all the way
                    continue
                yield place, _GAP * reach
            if turned.size:
                break


def is_sudden(far: Any, before: Any, after: Any, beyond: Any) -> bool:
    """Whether four evenly spaced values show a jump between the middle two."""
    with np.errstate(all="ignore"):
        jump, size = np.abs(after - before), np.minimum(np.abs(before), np.abs(after))
        steady = np.abs(before - far) + np.abs(beyond - after)
        return bool(np.any((jump > _SUDDEN * steady + _VISIBLE * size) & (jump < _WALL * (1 + size))))
