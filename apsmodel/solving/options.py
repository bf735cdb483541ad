"""The options of a solve, checked in one place."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from apsmodel.errors import ModelError
from apsmodel.models.one_sided import ONE_SIDED
from apsmodel.scheme.rules import Rule
from apsmodel.solving.parallel import is_executor
from apsmodel.steps.custom import is_model, takes_batch
from apsmodel.structure.structure import FORMS
from apsmodel.subsolvers.route import SUBGRADIENT, SUBSOLVERS

METHODS = ("auto", *FORMS, *ONE_SIDED)
_BRIDGE = "aps.minimize takes SciPy's arguments."
_FROM_SCIPY = {
    "args": " It belongs to the problem: write Problem(f, args=...).",
    "bounds": " It belongs to the problem: write Problem(f, bounds=...).",
    "jac": f" Write Residual(c, jac=...) or Smooth(f, grad=...). {_BRIDGE}",
    "grad": " Write Smooth(f, grad=...).",
    "hess": " Second derivatives are not needed.",
    "options": f" Give each as a keyword, as in max_iter=100. {_BRIDGE}",
}


class OptionError(ModelError, TypeError):
    """An option that does not exist, or a value that it cannot take."""


@dataclass(frozen=True)
class Options:
    """See `Problem.solve`."""

    method: Any = "auto"
    subsolver: str = "auto"
    rule: Rule | None = None
    accelerate: bool = True
    tol: float | None = None
    max_iter: int | None = None
    time_limit: float | None = None
    batch_size: int | str | None = None
    inner_steps: int | None = None
    seed: Any = None
    callback: Callable[[Any], Any] | None = None
    verbose: bool | None = None
    starts: Any = None
    executor: Any = None
    max_samples: int | None = None
    momentum: float | None = None
    rtol: float | None = None

    @classmethod
    def parse(cls, given: dict[str, Any]) -> Options:
        """The options from keyword arguments."""
        for name in given:
            if name not in _NAMES:
                of_rule = name in ("gamma0", "sigma", "beta_inc", "beta_dec", "eps_rej", "eps_f")
                hint = (
                    f" It belongs to the rule: write rule=APS({name}=...)."
                    if of_rule
                    else _FROM_SCIPY.get(name) or _suggestion(name, _NAMES)
                )
                raise OptionError(f"There is no option {name}.{hint} The options are {', '.join(_NAMES)}.")
        return cls(**given)

    def __post_init__(self) -> None:
        if isinstance(self.method, str) or self.method is None:
            one_of("method", self.method, METHODS)
        else:
            self._check(
                "method",
                is_model(self.method),
                f"one of {', '.join(METHODS[1:])}, or an object with step(x, gamma) and value(x, z)",
            )
        one_of("subsolver", self.subsolver, ("auto", *SUBSOLVERS, SUBGRADIENT))
        rule, batch, seed = self.rule, self.batch_size, self.seed
        self._check(
            "rule",
            not isinstance(rule, type) and isinstance(rule, Rule),
            "a rule such as APS() or Fixed(0.1)",
        )
        self._check("accelerate", isinstance(self.accelerate, bool | np.bool_), "True or False")
        self._check("tol", _at_least(self.tol, 0) and self.tol != math.inf, "a number that is not negative")
        self._check("rtol", _at_least(self.rtol, 0) and not _at_least(self.rtol, 1), "at least 0 and below 1")
        self._check("max_iter", _whole(self.max_iter, 0), "a whole number that is not negative")
        self._check("time_limit", _at_least(self.time_limit, 0), "a number of seconds")
        self._check(
            "batch_size",
            _whole(batch, 1) or (isinstance(batch, str) and batch == "auto"),
            'a positive whole number or "auto"',
        )
        self._check("max_samples", _whole(self.max_samples, 0), "a whole number that is not negative")
        self._check(
            "momentum",
            _at_least(self.momentum, 0) and not _at_least(self.momentum, 1),
            "at least 0 and below 1",
        )
        self._check("inner_steps", _whole(self.inner_steps, 1), "a positive whole number")
        self._check(
            "seed",
            isinstance(seed, np.random.Generator) or (isinstance(seed, numbers.Integral) and _whole(seed, 0)),
            "a whole number or a Generator",
        )
        self._check("callback", callable(self.callback), "a function of the state")
        listed = isinstance(self.starts, list | tuple) or getattr(self.starts, "ndim", 0) > 0
        self._check(
            "starts",
            len(self.starts) > 0 if listed else _whole(self.starts, 1),
            "a positive whole number or a list of points",
        )
        self._check("executor", is_executor(self.executor), "a concurrent.futures executor or a Dask Client")
        inner = self.subsolver == SUBGRADIENT or self.inner_steps is not None
        if isinstance(self.method, str) and self.method in ONE_SIDED and inner:
            raise OptionError(
                f'method="{self.method}" takes one step in closed form, so it has no inner_steps and no '
                f'subsolver="{SUBGRADIENT}". Those solve the subproblems of the other methods.'
            )
        if is_model(self.method) and self.subsolver != "auto":
            raise OptionError("A model of your own takes its own steps, so it has no subsolver.")
        if is_model(self.method) and self.batch_size is not None and not takes_batch(self.method):
            raise OptionError(
                "With batch_size, a model of your own takes the batch as well: step(x, gamma, batch) and "
                "value(x, z, batch)."
            )

    def _check(self, name: str, valid: bool, allowed: str) -> None:
        value = getattr(self, name)
        if value is not None and not valid:
            if isinstance(value, type):
                called = value.__name__
                raise OptionError(
                    f"{name} must be {allowed}, and is the class {called}. Add the brackets: {called}()."
                )
            raise OptionError(f"{name} must be {allowed}, and is {value!r}.")


_NAMES = [option.name for option in fields(Options)]


def _at_least(value: Any, least: float) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value) >= least


def _whole(value: Any, least: int) -> bool:
    return _at_least(value, least) and float(value).is_integer()


def one_of(name: str, value: Any, allowed: tuple[str, ...]) -> None:
    """Raise unless the value is among those allowed."""
    if not isinstance(value, str) or value not in allowed:
        listed = ", ".join(f'"{choice}"' for choice in allowed)
        raise OptionError(
            f"{name} must be one of {listed}, and is {value!r}.{_suggestion(str(value), allowed)}"
        )


def _suggestion(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(known), 1)
    return f" Did you mean {close[0]}?" if close else ""
