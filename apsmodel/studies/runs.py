"""One run of a study, as plain data."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from apsmodel.linalg.linear import Array
from apsmodel.models.objective import new_counts
from apsmodel.scheme.result import Result

Name = str | int | float  # of a variant
ERROR = "error"
_FAILED: dict[str, Any] = {
    "fun": math.nan,
    "metric": None,
    "status": ERROR,
    "success": False,
    "message": "",
    "nit": 0,
    "time": math.nan,
    "stationarity": math.nan,
    "violation": math.nan,
    "form": "",
    "subsolver": "",
}


@dataclass(frozen=True)
class Run:
    """What is kept of one variant on one seed.

    Attributes
    ----------
    record : dict
        The scalars: the run's entry in `Study.records`.
    settings : dict
        The options as plain values, with the rule's fields among them.
    instance : str
        The fingerprint of the problem and the metric. Empty when there is no store.
    initial : dict
        "fun" and "metric" at the start, and the "rows" of data that can be sampled, or 0.
    history : dict of ndarray
        As in `Result`, and "metric" if one was given.
    """

    record: dict[str, Any]
    settings: dict[str, Any]
    instance: str = ""
    initial: dict[str, float] = field(default_factory=dict)
    history: dict[str, Array] = field(default_factory=dict)
    x: Any = None

    @property
    def key(self) -> tuple[Name, int]:
        """The variant and the seed."""
        return self.record["variant"], self.record["seed"]

    @property
    def failed(self) -> bool:
        """Whether it raised an exception."""
        return self.record["status"] == ERROR

    @property
    def as_asked(self) -> bool:
        """Whether it converged, or ran all its iterations under tol=0."""
        return self.record["success"] or (
            self.record["status"] == "max_iter" and self.settings.get("tol") == 0
        )

    def total(self, name: str) -> Any:
        """An entry of the record. A run that draws no samples reads every row at each iteration."""
        if name == "samples" and not self.record[name]:
            return self.record["nit"] * self.initial.get("rows", 0)
        return self.record["nit" if name == "iterations" else name]

    def column(self, name: str) -> Array:
        """A column of the history with an entry for the start in front, which is NaN if there is none."""
        if name == "iterations":
            return np.arange(len(self.history["fun"]) + 1.0)
        if name == "samples" and not self.record[name]:
            return self.column("iterations") * self.initial.get("rows", 0)
        first = 0.0 if name in ("time", "samples") else self.initial.get(name, math.nan)
        return np.append(first, self.history[name])


def record_of(variant: Name, seed: int, result: Result, metric: float | None) -> dict[str, Any]:
    """The scalars of a finished run."""
    plain = {
        name: metric if name == "metric" else type(like)(getattr(result, name))
        for name, like in _FAILED.items()
    }
    return {"variant": variant, "seed": seed} | plain | {name: int(n) for name, n in result.counts.items()}


def failed_run(variant: Name, seed: int, settings: dict[str, Any], error: Exception) -> Run:
    """The run that stands for an exception."""
    message = f"{type(error).__name__}: {error}"
    return Run({"variant": variant, "seed": seed} | _FAILED | {"message": message} | new_counts(), settings)
