"""A study on disk: JSON Lines, a header and then one line a run. docs/store.md gives the format."""

from __future__ import annotations

import json
import math
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from apsmodel.errors import ModelError
from apsmodel.studies.lines import Lines
from apsmodel.studies.runs import Name, Run

FORMAT, VERSION = "apsmodel-study", 1
_HEADER_OPENING, _RUN_OPENING = json.dumps({"format": FORMAT})[:-1], '{"variant": '
_MEASURES = ("fun", "metric", "time", "stationarity", "violation")
_KINDS = {"accepted": bool, "samples": int, "nit": int}


class Store:
    """The file of a study. Reading never changes it, and any number of studies may append to it at once.

    Attributes
    ----------
    variants : list
        The names in the header, in order.
    runs : dict
        By variant and seed. Of two lines for one run the later counts, unless it is an error.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.variants: list[Name] = []
        self.runs: dict[tuple[Name, int], Run] = {}
        self._lines = Lines(self.path)
        self._has_header = False
        self._torn = False  # whether the file ends in the first part of a line, left by a writer that died
        self._damaged: set[int] = set()
        if self.path.is_dir():
            raise ModelError(f"{self.path} is a folder. Name a file for the store, such as study.jsonl.")
        if self.path.exists():
            with self._lines.opened(writing=False) as file:
                self._read(file)

    def _read(self, file: BinaryIO) -> list[Run]:
        """Take in what has been added to the file. Returns the runs that were not known."""
        lines, new = self._lines.read(file), []
        self._has_header &= lines[0][0] > 1
        for number, line in lines:
            entries, rest = _objects(line)
            opening = _RUN_OPENING if self._has_header else _HEADER_OPENING
            unfinished = number == lines[-1][0] and bool(rest) and not entries
            self._torn = unfinished and opening.startswith(rest[: len(opening)])
            if self._torn or not (entries or rest):
                continue
            if not self._has_header:
                self._read_header(entries[0] if entries else {})
            runs = [_decoded(entry) for entry in entries if entry.get("format") != FORMAT]
            if (rest or None in runs) and number not in self._damaged:
                self._damaged.add(number)
                warnings.warn(f"Line {number} of {self.path} is damaged, and is skipped.", stacklevel=4)
            for run in filter(None, runs):
                known = self.runs.get(run.key)
                new += [run] * (known is None or known.failed)
                self.runs[run.key] = known if known and run.failed and not known.failed else run
        return new

    def _read_header(self, header: dict[str, Any]) -> None:
        if header.get("format") != FORMAT:
            raise ModelError(
                f"{self.path} is not the store of a study, and is left as it is: a store has one JSON "
                f"object a line, and the first begins {_HEADER_OPENING}. Name another file."
            )
        if header.get("version") != VERSION:
            raise ModelError(
                f"{self.path} has format version {header.get('version')!r}, and this apsmodel reads version "
                f"{VERSION}. Upgrade apsmodel, or name another file."
            )
        self._has_header, self.variants = True, header.get("variants", [])

    def begin(self, variants: Sequence[Name], vet: Callable[[list[Run]], None]) -> None:
        """Make sure that the file can be written and has a header. `vet` is as for `append`."""
        self.variants = self.variants or list(variants)
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.append(None, vet)
        except OSError as error:
            raise ModelError(
                f"There are runs to do, and {self.path} cannot be written: {error.strerror}. Name a file or "
                "a copy that can be, or read a store as it is with Study.load."
            ) from error

    def append(self, run: Run | None, vet: Callable[[list[Run]], None]) -> None:
        """Add a finished run. First `vet` sees the runs that others have added, and may raise."""
        while True:
            with self._lines.opened(writing=True) as file:
                if not (others := self._read(file)):
                    if not self._has_header:
                        self._write(file, {"format": FORMAT, "version": VERSION, "variants": self.variants})
                    if run is not None:
                        self._write(file, run.record | {k: v for k, v in vars(run).items() if k != "record"})
                        self.runs[run.key] = run
                    return
            vet(others)  # it runs the user's code, so the lock is not held

    def _write(self, file: BinaryIO, entry: dict[str, Any]) -> None:
        self._lines.append(file, json.dumps(to_json(entry), allow_nan=False), keep_tail=not self._torn)
        self._has_header, self._torn = True, False


def to_json(value: Any) -> Any:
    """The value in strict JSON's types. A number that is complex or not finite becomes a string."""
    if isinstance(value, np.ndarray | np.generic):
        plain = np.isrealobj(value) and np.isfinite(value).all()
        return value.tolist() if plain else to_json(value.tolist())
    if isinstance(value, dict):
        return {key: to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    special = isinstance(value, complex) or (isinstance(value, float) and not math.isfinite(value))
    return str(value) if special else value


def _objects(line: str) -> tuple[list[dict[str, Any]], str]:
    """The JSON objects that a line begins with, and what is left. Files joined end to end put two on one."""
    found, rest, decoder = [], line.strip(), json.JSONDecoder()
    while rest.startswith("{"):
        try:
            entry, end = decoder.raw_decode(rest)
        except ValueError:
            break
        found.append(entry)
        rest = rest[end:].lstrip()
    return found, rest


def _array(value: Any) -> Any:
    cells = np.array(value)
    is_complex = cells.dtype.kind == "U" and any("j" in cell for cell in cells.flat)
    return np.array(value, complex if is_complex else float)[()]


def _decoded(entry: dict[str, Any]) -> Run | None:
    """The run of a line, or None if it holds something else."""
    try:
        settings, instance, initial, history, x = map(
            entry.pop, ("settings", "instance", "initial", "history", "x")
        )
        if isinstance(x, dict):
            x = {name: _array(value) for name, value in x.items()}
        elif x is not None:
            x = _array(x)
        run = Run(
            entry | {name: float(entry[name]) for name in _MEASURES if entry[name] is not None},
            settings,
            instance,
            {name: float(value) for name, value in initial.items()},
            {name: np.array(column, _KINDS.get(name, float)) for name, column in history.items()},
            x,
        )
        hash((run.key, run.failed))
    except (ValueError, KeyError, TypeError, AttributeError):
        return None
    return run
