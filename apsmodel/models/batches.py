"""The objective on fresh batches of any size."""

from __future__ import annotations

import numpy as np

from apsmodel.errors import ModelError
from apsmodel.language.expression import substitute
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Objective
from apsmodel.structure.composite import Composite
from apsmodel.structure.sampling import RowSample, expectations
from apsmodel.structure.structure import Structure, classify


class Batches:
    """Estimates of a structure from batches of one size. They are compiled once, and refilled at each draw.

    Attributes
    ----------
    objective : Objective
        The estimate from the latest batch.
    samples : int
        How many samples one draw takes.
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
        self.samples = size * (len(self._feeds) + len(self._draws))
        self._unused = bool(self._feeds)  # tracing drew a batch, which serves as the first

    def _compile(self) -> None:
        whole = self._whole
        resized = classify(self._root, whole.constraints, whole.layout) if self._feeds else whole
        sample = RowSample(resized, self.size)
        self._draws = list(sample.draws.values())
        self.objective = Objective(sample.structure, self._counts)
        self._nests = [atom for atom in self.objective.atoms if isinstance(atom, Composite)]

    def draw(self) -> Objective:
        """The objective on a fresh batch. Points of earlier batches are no longer valid."""
        self._counts["samples"] += self.samples
        objective = self.objective
        if self._feeds:
            for feed in () if self._unused else self._feeds:
                feed.draw(self._rng)
            self._unused = False
            if not objective.structure.assumptions.hold():  # classification read weights from the batch
                self._compile()
        for draw in self._draws:
            draw.renew(self._rng)
        if self._feeds:
            self.objective.refresh()
        else:
            objective.refresh_data()
            for nest in self._nests:
                nest.current()
        return self.objective


def row_count(structure: Structure) -> int:
    """The most rows in a term that can be sampled. Raises `ModelError` if there is no such term."""
    fates = RowSample(structure, 1).fates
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
    for fate in RowSample(structure, 1).fates:
        if not fate.rows:
            lines.append(f"{fate.term} is not sampled: {fate.reason}.")
        elif size is not None and size >= fate.rows:
            lines.append(f"{fate.term} is not sampled: the batch holds all its {fate.rows:,} rows.")
        else:
            lines.append(f"{fate.term} is sampled from its {fate.rows:,} rows, in {batch}.")
    return list(dict.fromkeys(lines))
