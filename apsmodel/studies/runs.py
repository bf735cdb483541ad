"""One run of a study, as plain data."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from apsmodel.linalg.linear import Array
from apsmodel.models.objective import new_counts
from apsmodel.scheme.result import Result

Name = str | int | float  # of a variant
ERROR, DIVERGED = "error", "diverged"  # the statuses that only a study gives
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
    instance : list or str
        The fingerprint of the problem and the metric, or the digest of a store of apsmodel 0.1.0. Empty when
        there is no store.
    initial : dict
        What is known at the start: "fun" and "metric" there, the "rows" of data that can be sampled or 0,
        the "passes" over them in a full-batch iteration, whether the run is "accelerated", and the "sign"
        that turns the minimised objective into the user's.
    history : dict of ndarray
        As in `Result`, and "metric" if one was given. "nit" numbers the rows if some were dropped.
    """

    record: dict[str, Any]
    settings: dict[str, Any]
    instance: Any = ""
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
    def diverged(self) -> bool:
        """Whether its objective ended far above the start's, or stopped being finite."""
        return self.record["status"] == DIVERGED

    @property
    def accelerated(self) -> bool:
        """Whether it took better points than its model's own. The oldest stores have only the settings."""
        settings = self.settings
        plain = settings.get("accelerate") is False or settings.get("rule", "APS") != "APS"
        plain |= self.failed or self.record["subsolver"] in ("user", "subgradient")
        plain |= bool(self.record["samples"]) and isinstance(settings.get("batch_size"), int | float)
        return bool(self.initial.get("accelerated", not plain))

    @property
    def as_asked(self) -> bool:
        """Whether it converged, or ran all its iterations under tol=0."""
        return self.record["success"] or (
            self.record["status"] == "max_iter" and self.settings.get("tol") == 0
        )

    def negated(self) -> Run:
        """The run of a maximisation, with the objective in the user's sign."""
        record, initial, history = (
            entries | {"fun": -entries["fun"]} if "fun" in entries else entries
            for entries in (self.record, self.initial, self.history)
        )
        changes: Any = {"record": record, "initial": initial | {"sign": -1}, "history": history}
        return replace(self, **changes)

    @property
    def _full_batch(self) -> float:
        """The rows that an iteration reads if it draws no samples."""
        return self.initial.get("rows", 0) * self.initial.get("passes", 1)

    def total(self, name: str) -> Any:
        """An entry of the record, with the passes of a full-batch run as its samples."""
        if name == "samples" and not self.record[name]:
            return self.record["nit"] * self._full_batch
        return self.record["nit" if name == "iterations" else name]

    def column(self, name: str) -> Array:
        """A column of the history with an entry for the start in front, which is NaN if there is none."""
        if name == "iterations":
            return np.append(0.0, self.history.get("nit", np.arange(len(self.history["fun"])) + 1))
        if name == "samples" and not self.record[name]:
            return self.column("iterations") * self._full_batch
        first = 0.0 if name in ("time", "samples") else self.initial.get(name, math.nan)
        return np.append(first, self.history[name])


def text_of(name: Any) -> str:
    """A variant's name or a setting, in few digits."""
    return f"{name:g}" if isinstance(name, float) else str(name)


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
