"""The objective on fresh batches of any size."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from apsmodel.errors import ModelError
from apsmodel.language.expression import Constant, evaluate, substitute
from apsmodel.language.opaque import call
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Objective
from apsmodel.structure.composite import Composite
from apsmodel.structure.sampling import RowSample, expectations
from apsmodel.structure.structure import Structure, classify
from apsmodel.structure.thresholds import with_thresholds

_PARTS = 32  # of a batch, whose spread gives a standard error to within about an eighth


class Batches:
    """Estimates of a structure from batches of one size. They are compiled once, and refilled at each draw.

    Attributes
    ----------
    objective : Objective
        The estimate from the latest batch.
    samples : int
        How many samples one draw takes.
    draws : list of Draw
        The row numbers, for each number of rows that the data has.
    """

    def __init__(
        self, structure: Structure, x: Array, size: int, rng: np.random.Generator, counts: dict[str, int]
    ) -> None:
        self.size, self._whole, self._rng, self._counts = size, structure, rng, counts
        start = structure.layout.split(x)
        means = {id(mean): mean.resized(size, rng, start) for mean in expectations(structure)}
        self._feeds = [mean.feed for mean in means.values()]
        self._root = substitute([structure.objective], means)[0]
        self._compile()
        self.samples = size * (len(self._feeds) + len(self.draws))
        self._unused = True  # a batch is at hand that nothing has been charged for
        for draw in self.draws:
            draw.renew(rng)

    def _compile(self) -> None:
        whole = self._whole
        resized = classify(self._root, whole.constraints, whole.layout) if self._feeds else whole
        sample = RowSample(resized, self.size)
        self.draws = list(sample.draws.values())
        self.objective = Objective(sample.structure, self._counts)
        self._nests = [atom for atom in self.objective.atoms if isinstance(atom, Composite)]

    def peek(self) -> Objective:
        """The objective on the batch that the first draw will give, which is not yet counted."""
        self.objective.refresh()
        return self.objective

    def draw(self) -> Objective:
        """The objective on a fresh batch. Points of earlier batches are no longer valid."""
        self._counts["samples"] += self.samples
        fresh, self._unused = not self._unused, False
        if self._feeds:
            for feed in self._feeds if fresh else ():
                feed.draw(self._rng)
            if not self.objective.structure.assumptions.hold():  # classification read weights from the batch
                self._compile()
                fresh = True
        for draw in self.draws if fresh else ():
            draw.renew(self._rng)
        if self._feeds:
            self.objective.refresh()
        else:
            self.objective.refresh_data()
            for nest in self._nests:
                nest.current()
        return self.objective

    def latest(self) -> Any:
        """The latest batch as a user's model takes it: the row numbers, or what the sampler returned."""
        if len(self._feeds) + len(self.draws) > 1:
            raise ModelError(
                "A model of your own takes one batch, and this objective draws several: from data with "
                "different numbers of rows, or from more than one sampler. Keep all but one exact with Prox."
            )
        return self._feeds[0].batch if self._feeds else self.draws[0]().copy()

    def estimate(self, x: Array, latest: bool) -> tuple[float, float, int]:
        """A stream's objective at x, its standard error, and the samples behind them. Nothing is drawn.

        They come from the batch of the analysis or, if `latest` allows it and it is larger, the latest.
        """
        first = expectations(self._whole)
        feeds = [mean.feed for mean in first]
        feeds = self._feeds if latest and self.size > feeds[0].size else feeds
        size, values = feeds[0].size, self._whole.layout.split(x)
        cuts = np.linspace(0, size, _PARTS + 1).astype(int)
        inputs = [evaluate(mean.inputs, values) for mean in first]

        def objective(losses: Any) -> float:
            numbers = {id(mean): Constant(np.float64(loss)) for mean, loss in zip(first, losses, strict=True)}
            return float(evaluate(substitute([self._whole.objective], numbers), values)[0])

        fun = objective(call(feed, at).item() for feed, at in zip(feeds, inputs, strict=True))
        parts = [feed.losses_of_parts(at, cuts.tolist()) for feed, at in zip(feeds, inputs, strict=True)]
        if None in parts:
            return fun, math.nan, size
        spread = np.std([objective(losses) for losses in zip(*parts, strict=True)], ddof=1)
        return fun, float(spread) / math.sqrt(_PARTS), size


def row_count(structure: Structure) -> int:
    """The most rows in a term that can be sampled. Raises `ModelError` if there is no such term."""
    fates = RowSample(with_thresholds(structure).structure, 1).fates
    if not any(fate.rows for fate in fates):
        reasons = "".join(f" {fate.term} stays exact: {fate.reason}." for fate in fates[:5])
        raise ModelError(
            f"batch_size needs a sum or a mean over rows of data, and the objective has none.{reasons} Leave "
            "batch_size out, or give the loss of a batch to Expectation(loss, sampler)."
        )
    return max(fate.rows for fate in fates)


def describe(structure: Structure, size: int | None) -> list[str]:
    """A line for each term, saying whether it is sampled. A size of None is a batch that grows."""
    batch = "a batch that grows with the noise" if size is None else f"batches of {size:,}"
    lines = [
        f"{mean} is drawn from its sampler in {batch}. The terms above show a batch of {mean.feed.size}."
        for mean in expectations(structure)
    ]
    lifted = with_thresholds(structure).structure
    added = {str(variable) for variable in list(lifted.layout.slices)[len(structure.layout.slices) :]}
    for fate in RowSample(lifted, 1).fates:
        if any(str(fate.term).endswith(name) for name in added):
            lines.append("A CVaR is sampled in its threshold form, which has no bias.")
        elif not fate.rows:
            lines.append(f"{fate.term} is not sampled: {fate.reason}.")
        elif size is not None and size >= fate.rows:
            lines.append(f"{fate.term} is not sampled: the batch holds all its {fate.rows:,} rows.")
        else:
            lines.append(f"{fate.term} is sampled from its {fate.rows:,} rows, in {batch}.")
    return list(dict.fromkeys(lines))
