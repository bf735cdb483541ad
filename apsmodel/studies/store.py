"""A study on disk: JSON Lines, a header and then one line a run. docs/compare.md gives the format."""

from __future__ import annotations

import json
import math
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from apsmodel.errors import ModelError
from apsmodel.studies.runs import Name, Run

FORMAT, VERSION = "apsmodel-study", 1
_OPENING = json.dumps({"format": FORMAT})[:-1].encode()
_MEASURES = ("fun", "metric", "time", "stationarity", "violation")
_KINDS = {"accepted": bool, "samples": int}


class Store:
    """The file of a study. Reading never changes it.

    Attributes
    ----------
    variants : list
        The names in the header, in order.
    runs : dict
        By variant and seed. Of two lines for one run, the later counts.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.variants: list[Name] = []
        self.runs: dict[tuple[Name, int], Run] = {}
        self._intact = 0  # the bytes up to the end of the last whole line
        if self.path.exists():
            self._read()

    def _read(self) -> None:
        with self.path.open("rb") as file:
            for number, line in enumerate(file, 1):
                whole = line.endswith(b"\n")
                if number == 1 and not whole and _OPENING.startswith(line[: len(_OPENING)]):
                    return
                if number == 1:
                    self._read_header(line)
                elif not whole:
                    return
                elif line.strip():
                    try:
                        run = _decoded(json.loads(line))
                        self.runs[run.key] = run
                    except (ValueError, KeyError, TypeError, AttributeError):
                        warnings.warn(
                            f"Line {number} of {self.path} is damaged, and is skipped.", stacklevel=4
                        )
                self._intact += len(line)

    def _read_header(self, line: bytes) -> None:
        try:
            header = json.loads(line)
        except ValueError:
            header = None
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise ModelError(
                f"{self.path} is not the store of a study, and is left as it is. Name another file."
            )
        if header.get("version") != VERSION:
            raise ModelError(
                f"{self.path} has format version {header.get('version')}, and this apsmodel reads version "
                f"{VERSION}. Upgrade apsmodel, or name another file."
            )
        self.variants = header.get("variants", [])

    def begin(self, variants: Sequence[Name]) -> None:
        """Get ready to append: cut off a torn last line, and write the header if there is none."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("ab") as file:
            file.truncate(self._intact)
        if not self._intact:
            self._write({"format": FORMAT, "version": VERSION, "variants": list(variants)})

    def append(self, run: Run) -> None:
        """Add a finished run."""
        details = {name: value for name, value in vars(run).items() if name != "record"}
        self._write(run.record | details)

    def _write(self, entry: dict[str, Any]) -> None:
        with self.path.open("ab") as file:
            file.write(json.dumps(to_json(entry), allow_nan=False).encode() + b"\n")


def to_json(value: Any) -> Any:
    """The value in strict JSON's types. What is not finite becomes "nan", "inf" or "-inf"."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else to_json(value.tolist())
    if isinstance(value, dict):
        return {key: to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _decoded(entry: dict[str, Any]) -> Run:
    settings, instance, initial, history, x = map(
        entry.pop, ("settings", "instance", "initial", "history", "x")
    )
    if isinstance(x, dict):
        x = {name: np.array(value, float)[()] for name, value in x.items()}
    elif x is not None:
        x = np.array(x, float)[()]
    return Run(
        entry | {name: float(entry[name]) for name in _MEASURES if entry[name] is not None},
        settings,
        instance,
        {name: float(value) for name, value in initial.items()},
        {name: np.array(column, _KINDS.get(name, float)) for name, column in history.items()},
        x,
    )
