"""Steps from a two-sided model that the user wrote."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeGuard, runtime_checkable

import numpy as np

from apsmodel.errors import ModelError, SubsolverError
from apsmodel.language.complexes import to_parts
from apsmodel.language.data import as_array, as_numbers
from apsmodel.language.expression import is_complex
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Objective, Point
from apsmodel.steps.trial import Trial


@runtime_checkable
class Model(Protocol):
    """A two-sided model of the objective f, to give as ``method=``.

    At each x it is a weakly convex function m with m(x) = f(x) and |f(z) - m(z)| ≤ τ/2 ‖z - x‖² for some τ,
    which need not be known. Points have the form of ``result.x``: an array, or a dict by name.

    To be sampled, both methods take the batch as a third argument, and model that batch's estimate of f.
    It is an array of row numbers, or what the sampler of an `Expectation` returned.
    """

    def value(self, x: Any, z: Any) -> float:
        """The model made at x, evaluated at z."""

    def step(self, x: Any, gamma: float) -> Any:
        """The z that minimises ``value(x, z) + ‖z - x‖² / (2 gamma)`` under the problem's constraints."""


def is_model(method: Any) -> TypeGuard[Model]:
    """Whether a ``method=`` is a model of the user's. A name is ruled out first, which is far quicker."""
    return not isinstance(method, str | type) and isinstance(method, Model)


def _slots(method: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(method).parameters.values())
    except (TypeError, ValueError):  # a compiled function may have no signature
        return []


def takes_batch(model: Model) -> bool:
    """Whether the model's step has a third argument."""
    return len(_slots(model.step)) > 2


def needs_batch(model: Model) -> bool:
    """Whether that argument must be given."""
    third = _slots(model.step)[2:3]
    return any(slot.default is slot.empty and not slot.kind.name.startswith("VAR") for slot in third)


def _with_batch(method: Callable[..., Any], batch: Callable[[], Any]) -> Callable[[Any, Any], Any]:
    slot = _slots(method)[2]
    if slot.kind in (slot.KEYWORD_ONLY, slot.VAR_KEYWORD):
        name = slot.name if slot.kind is slot.KEYWORD_ONLY else "batch"
        return lambda a, b: method(a, b, **{name: batch()})
    return lambda a, b: method(a, b, batch())


class CustomStepper:
    """Takes the user's steps, and checks them against the definition.

    Parameters
    ----------
    batch : callable, optional
        Gives the batch of which the objective is the estimate.
    """

    def __init__(
        self,
        model: Model,
        objective: Objective,
        start: Point,
        present: Callable[[Array], Any],
        batch: Callable[[], Any] | None = None,
    ) -> None:
        self.objective, self.name, self.present = objective, type(model).__name__, present
        self._step: Callable[[Any, Any], Any] = model.step
        self._model: Callable[[Any, Any], Any] = model.value
        if batch is not None:
            if len(_slots(model.value)) < 3:
                raise ModelError(f"{self.name}.step takes a batch, so value must too: value(x, z, batch).")
            self._step, self._model = _with_batch(model.step, batch), _with_batch(model.value, batch)
        if objective.penalties:
            source = objective.parts[objective.penalties[0]].source
            raise ModelError(
                f"The model {self.name} cannot be used with the nonlinear constraint {source}. Add a "
                "penalty for it to the objective and to the model."
            )
        claimed = self._value(start.x, start.x)
        if not abs(claimed - start.fun) <= 1e-6 * (start.size + abs(start.fun)) + 1e-300:
            raise ModelError(
                f"A model must equal the objective where it is made. At the start, {self.name}.value(x, x) "
                f"is {claimed:.10g} and the objective is {start.fun:.10g}."
                + " On a batch, that is the mean over its rows, scaled as the whole term is."
                * bool(batch)
            )

    def trial(self, point: Point, gamma: float) -> Trial:
        """The model's step."""
        objective = self.objective
        objective.counts["subproblems"] += 1
        y = self._flat(self._step(self.present(point.x), gamma))
        if not np.isfinite(y).all():
            raise SubsolverError("The model's step is not finite.")
        there, step = objective.at(y), y - point.x
        for i in objective.sets if math.isfinite(there.fun) else ():
            if objective.atoms[i].value(there.arguments[i]) == math.inf:
                raise ModelError(
                    f"{self.name}.step returned a point that violates {objective.parts[i].source}. A "
                    "model's step must keep the constraints."
                )
        length = float(np.linalg.norm(step))
        predicted = self._value(point.x, point.x) - self._value(point.x, y) - length * length / (2 * gamma)
        decrease = objective.difference(point, there)
        return Trial(point, gamma, step, length, predicted, 0.0, "user", point=there, decrease=decrease)

    def _value(self, x: Array, z: Array) -> float:
        value = self._model(self.present(x), self.present(z))
        array = as_array(value, f"The result of {self.name}.value")
        if array.size != 1:
            raise ModelError(f"{self.name}.value must return one number, and returned shape {array.shape}.")
        return float(array.item())

    def _flat(self, z: Any) -> Array:
        what, like = f"The result of {self.name}.step", self.present(np.zeros(self.objective.n))
        if not isinstance(like, dict):
            z, like = {"x": z}, {"x": like}
        elif not isinstance(z, Mapping) or set(z) != set(like):
            raise ModelError(f"{what} must be a dict with the keys {list(like)}, as x is.")
        values = [(as_numbers if is_complex(like[name]) else as_array)(z[name], what) for name in like]
        for value, (name, zero) in zip(values, like.items(), strict=True):
            if value.shape != zero.shape:
                raise ModelError(f"{what} has shape {value.shape}, and {name} has shape {zero.shape}.")
        pairs = zip(values, like.values(), strict=True)
        return np.concatenate([to_parts(v) if is_complex(zero) else v for v, zero in pairs], axis=None)
