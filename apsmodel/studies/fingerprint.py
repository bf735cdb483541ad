"""Describe options and problems in plain values, so that a store can tell whether they have changed."""

from __future__ import annotations

import hashlib
import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.language.expression import Expr, evaluate
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Objective
from apsmodel.solving.options import Options
from apsmodel.solving.runner import present
from apsmodel.structure.structure import Structure

_DEFAULTS = vars(Options())
_WATCHERS = ("verbose", "callback")  # they look on, and may differ when a study resumes


def settings_of(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that are not at their defaults. A rule or a model adds its own attributes."""
    settings: dict[str, Any] = {}
    for name, value in sorted(options.items()):
        if name in _WATCHERS or value is None or (np.isscalar(value) and value == _DEFAULTS.get(name)):
            continue
        if name in ("rule", "method") and not isinstance(value, str):
            settings[name] = type(value).__name__
            prefix = "" if name == "rule" else "model."
            settings |= {prefix + key: _plain(item) for key, item in _attributes(value).items()}
            if name == "rule":  # whatever a rule calls its first γ, it is known here as gamma0
                settings.pop("gamma", None)
                settings["gamma0"] = float(value.gamma0)
        else:
            settings[name] = _plain(value)
    return settings


def _attributes(value: Any) -> dict[str, Any]:
    found = {name: getattr(value, name) for name in dir(value) if not name.startswith("_")}
    return {name: item for name, item in found.items() if not inspect.ismethod(item)}


def _plain(value: Any) -> Any:
    """A number, a text or None that changes when the value does."""
    if value is None or isinstance(value, str | bool | np.bool_):
        return bool(value) if isinstance(value, np.bool_) else value
    if isinstance(value, numbers.Real):
        number = int(value) if isinstance(value, numbers.Integral) else float(value)
        return number if abs(number) < np.inf else str(number)
    if isinstance(value, Expr):
        return str(value) if value.degree else _plain(evaluate([value], {})[0])
    if isinstance(value, Mapping):
        return _digest([(_plain(key), _plain(item)) for key, item in value.items()])
    if sp.issparse(value):
        cells = value.tocoo()
        return _plain([*cells.coords, cells.data])
    if hasattr(value, "__array__") and np.asarray(value).dtype.kind in "biuf":
        return _digest(_summary(value))
    if isinstance(value, list | tuple):
        return _digest([_plain(item) for item in value])
    return getattr(value, "__qualname__", type(value).__name__)


def fingerprint(structure: Structure, start: Array, metric: Callable[[Any], float] | None) -> str:
    """A digest of the start, and of what each term, each constraint and the metric give at and near it.

    It rests on values and not on source code, so it sees changed data behind a function, and ignores names.
    """
    objective = Objective(structure)
    seen: list[Any] = [_summary(start), _summary([objective.constant, *objective.weights])]
    for atom in objective.atoms:
        seen.append((type(atom).__name__, _plain(atom.settings())))
    nearby = start + np.random.default_rng(0).uniform(0, 0.1, start.size) * (np.abs(start) + (start == 0))
    for x in (start, nearby):
        try:
            with np.errstate(all="ignore"):
                point = objective.at(x)
                followed = metric(present(structure.layout, x)) if metric else None
        except Exception as error:  # the nearby point may be outside a function's domain
            seen.append(type(error).__name__)
        else:
            seen += [_summary(z) for z in (point.fun, point.smooth, *point.arguments)]
            seen.append(None if followed is None else _summary(followed))
    return _digest(seen)


def _summary(values: Any) -> str:
    """The shape and weighted sums, in few enough digits to be the same on another machine."""
    z = np.asarray(values, dtype=float).ravel()
    weights = 1 + np.arange(z.size) * 0.6180339887498949 % 1
    finite = np.isfinite(z)
    sums = [weights[side] @ z[side] for side in (finite & (z > 0), finite & (z < 0))]
    return f"{np.shape(values)} {sums[0]:.9e} {sums[1]:.9e} {weights[~finite].sum():.9e}"


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]
