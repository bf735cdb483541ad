"""Describe options in plain values, so that a store can tell whether they have changed."""

from __future__ import annotations

import hashlib
import inspect
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.language.expression import Expr, evaluate
from apsmodel.solving.options import Options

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
            settings |= {prefix + key: plain(item) for key, item in _attributes(value).items()}
            if name == "rule":  # whatever a rule calls its first γ, it is known here as gamma0
                settings.pop("gamma", None)
                settings["gamma0"] = float(value.gamma0)
        else:
            settings[name] = plain(value)
    return settings


def _attributes(value: Any) -> dict[str, Any]:
    found = {name: getattr(value, name) for name in dir(value) if not name.startswith("_")}
    return {name: item for name, item in found.items() if not inspect.ismethod(item)}


def plain(value: Any) -> Any:
    """A number, a text or None that changes when the value does."""
    if value is None or isinstance(value, str | bool | np.bool_):
        return bool(value) if isinstance(value, np.bool_) else value
    if isinstance(value, numbers.Real):
        number = int(value) if isinstance(value, numbers.Integral) else float(value)
        return number if abs(number) < np.inf else str(number)
    if isinstance(value, Expr):
        return str(value) if value.degree else plain(evaluate([value], {})[0])
    if isinstance(value, Mapping):
        return digest([(plain(key), plain(item)) for key, item in value.items()])
    if sp.issparse(value):
        cells = value.tocoo()
        return plain([*cells.coords, cells.data])
    if hasattr(value, "__array__") and np.asarray(value).dtype.kind in "biuf":
        return digest(summary(value))
    if isinstance(value, list | tuple):
        return digest([plain(item) for item in value])
    return getattr(value, "__qualname__", type(value).__name__)


def sums(values: Any) -> list[float]:
    """Weighted sums of the positive entries and of the negative ones, and the weight of those not finite."""
    z = np.asarray(values, dtype=float).ravel()
    weights = 1 + np.arange(z.size) * 0.6180339887498949 % 1
    finite = np.isfinite(z)
    sides = [float(weights[side] @ z[side]) for side in (finite & (z > 0), finite & (z < 0))]
    return [*sides, float(weights[~finite].sum())]


def summary(values: Any) -> str:
    """The shape and the `sums`, in few enough digits to be the same on another machine."""
    return " ".join([str(np.shape(values)), *(f"{total:.9e}" for total in sums(values))])


def digest(value: Any) -> str:
    """A short hash of a plain value."""
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]
