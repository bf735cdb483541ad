"""The noise and the hidden kinks of a function that is not traced, from its values along one direction.

As the span h shrinks, a second difference falls as h² where the function is smooth, as h across a kink, and
not at all in noise. A random direction crosses every kink through the point.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from apsmodel.steps.lagrangian import Lagrangian
from apsmodel.steps.rounding import CLEAR
from apsmodel.steps.trial import inside

_LONGEST, _RUNG, _RUNGS = 1e-2, 8.0, 13  # the spans, as shares of the unknowns' sizes
_LINEAR = (5.0, 13.0)  # a difference that falls by this much in one rung is in proportion to the span
_LEVEL = 8.0  # and one that falls by less than this in two rungs does not depend on it
_FEWEST = 4  # rungs that must fit between the point and a wall


class Roughness(NamedTuple):
    """`noise` is the error in the values. `smooth` is False at a kink, or if that error is too large."""

    noise: float
    smooth: bool


def roughness(lagrangian: Lagrangian, floor: float, most: float) -> Roughness:
    """The roughness at the Lagrangian's point. `floor` is its rounding, and `most` the noise allowed."""
    ladder = list(_second_differences(lagrangian, CLEAR * floor))
    bends = [bend for bend in ladder if not math.isnan(bend)]
    if len(bends) < min(len(ladder), _FEWEST):
        return Roughness(0.0, False)
    # What a parabola through the next longer span leaves unexplained.
    misses = [abs(short - long / _RUNG**2) for long, short in itertools.pairwise(bends)]
    levels = [long for long, short in zip(misses, misses[2:], strict=False) if long <= _LEVEL * short]
    if misses and not bends[-1]:  # the values move in steps, as in single precision
        levels.append(abs(bends[-2]))
    linear = [
        abs(short) > CLEAR * floor and _LINEAR[0] < long / short < _LINEAR[1]
        for long, short in itertools.pairwise(bends)
    ]
    noise = max((level for level in levels if level <= most), default=0.0)
    # Beyond a kink's own reach the difference is in proportion again, so only those above the noise count.
    kinked = any(
        first and second and abs(bend) > noise
        for (first, second), bend in zip(itertools.pairwise(linear), bends[1:], strict=False)
    )
    shortest = max(map(abs, bends[-2:] if bends and not bends[-1] else bends[-1:]), default=0.0)
    return Roughness(noise, not kinked and shortest <= max(most, CLEAR * floor))


def _second_differences(lagrangian: Lagrangian, rounding: float) -> Iterator[float]:
    """From the longest span down to rounding. NaN where a side is not defined."""
    point, objective = lagrangian.point, lagrangian.model.objective
    x, terms = point.x, lagrangian.model.at(point).terms
    rng = np.random.default_rng(0)
    step = _LONGEST * lagrangian.size * rng.uniform(0.5, 1, len(x)) * rng.choice([-1.0, 1.0], len(x))
    room = np.minimum(*(np.abs(inside(x, side * step, terms) - x) for side in (1, -1)))
    step, quiet = np.sign(step) * room, 0
    for _ in range(_RUNGS):
        if not (np.abs(step) > CLEAR * np.spacing(np.abs(x))).any() or quiet == 2:
            return
        exact = (x + step) - x
        sides = [objective.at(inside(x, side * exact, terms)) for side in (1, -1)]
        bend = sum(lagrangian.rise(side) for side in sides)
        yield bend
        if not bend:
            return
        quiet, step = quiet + 1 if abs(bend) <= rounding else 0, step / _RUNG
