"""How a run samples, and how large its batch is."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

_FIRST = 64  # the least batch of "auto". Sizes double from there, so that few are compiled
_IN_TAIL = 16  # the rows that its first batch should have in the tail of a CVaR
_GROWTH = 1.25  # of the batch that is wanted, each time that noise spoils a step
_MOST, _MOST_ENTRIES = 2**16, 2**23  # a stream's largest batch, and the most samples times unknowns in it
_EXCESS = 4  # a stream's run ends when it wants this many times its largest batch
_SHARE, _PASSES = 8, 10  # exact oracles take over at a batch of 1/8 of the rows, or after 10 passes' worth
_FREE_ENTRIES = 2**15  # up to this many samples times unknowns, a step costs no more than the smallest does
_ROUGHLY = 32  # rows for each unknown that leave about a hundredth of the objective to gain


@dataclass(frozen=True)
class Plan:
    """How to sample.

    Attributes
    ----------
    size, rows : int or None
        A `size` of None grows with the noise, and `rows` is None for a stream.
    steps : int or None
        Of the subgradient subsolver, if that finds the candidates.
    tests : bool
        Whether each iteration draws a batch for the difference.
    budget : float
        The most samples.
    """

    size: int | None
    rows: int | None
    steps: int | None
    rng: np.random.Generator
    tests: bool = True
    budget: float = math.inf

    @property
    def hands_over(self) -> bool:
        """Whether the run ends on exact oracles."""
        return self.size is None and self.rows is not None

    @property
    def batches(self) -> int:
        """How many batches an iteration draws."""
        return (self.steps or 1) + self.tests

    def samples(self, unknowns: int, tail: float) -> bool:
        """Whether the first batch is small enough, beside the data, to be worth drawing."""
        return self.rows is None or (self.size or _SHARE * first_size(unknowns, tail)) < self.rows


def first_size(unknowns: int, tail: float = 1.0) -> int:
    """The batch that "auto" starts with. `tail` is the share of it that a CVaR sees."""
    return _rounded(max(min(2 * unknowns, 16 * _FIRST), _IN_TAIL / tail))


def _rounded(size: float) -> int:
    return _FIRST * 2 ** math.ceil(math.log2(max(size / _FIRST, 1)))


class Growth:
    """The size of the batch, which for "auto" follows the noise in doublings.

    Parameters
    ----------
    rtol : float or None
        An accuracy at which to leave the samples. A batch of B leaves about unknowns / B of the objective.
    hurries : bool
        Whether passes over all the rows are cheap, so that a rough point will do.
    """

    def __init__(self, plan: Plan, unknowns: int, tail: float, rtol: float | None, hurries: bool) -> None:
        self._rows, self._factor = plan.rows, _GROWTH
        self.size = plan.size or first_size(unknowns, tail)
        self.largest = max(self.size, int(min(_MOST, _MOST_ENTRIES / unknowns) / math.sqrt(plan.steps or 1)))
        self._enough = (plan.rows or math.inf) / _SHARE
        if plan.hands_over and rtol:
            self._enough = min(self._enough, unknowns * (_ROUGHLY if hurries else 1 / (rtol * tail)))
            self.size = max(self.size, _rounded(min(_FREE_ENTRIES / unknowns, self._enough) / 2))
            self._factor = 2.0
        self._wanted, self._is_stream = float(self.size), plan.size is None and plan.rows is None

    def spoilt(self) -> None:
        """Note that noise has spoilt a step."""
        self._wanted *= self._factor
        if self._wanted >= 2 * self.size:
            self.doubled()

    def doubled(self) -> bool:
        """Double the batch, and say whether it had room to."""
        if room := self._rows is not None or 2 * self.size <= self.largest:
            self.size *= 2
            self._wanted = max(self._wanted, self.size)
        return room

    def outgrown(self, drawn: int) -> bool:
        """Whether it is time to read all the rows."""
        return self._wanted >= self._enough or drawn >= _PASSES * (self._rows or math.inf)

    @property
    def at_noise_floor(self) -> bool:
        """Whether a stream wants a far larger batch than it can have."""
        return self._is_stream and self._wanted > _EXCESS * self.largest
