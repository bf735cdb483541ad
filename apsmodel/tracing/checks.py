"""Checks on a function whose inside cannot be seen: its derivative, its randomness, and its broadcasting."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from apsmodel.errors import ModelError
from apsmodel.language.arithmetic import ColumnError
from apsmodel.language.opaque import Declared, Opaque, call, name_of, nearby
from apsmodel.linalg.linear import Array
from apsmodel.tracing.owners import Home
from apsmodel.tracing.rebinding import Copier

_STRETCHES = (1e-6, 1e-4, 1e-8, 2e-2, 1e-10, 1e-12)  # one of them suits the function's noise and curvature


def check_repeatable(
    function: Callable[..., Any], values: Sequence[Any], first: Array, there: Sequence[Any]
) -> None:
    """Raise if a second call at one point, or `there`, gives another result: differences would be noise."""
    again = call(function, values)
    if np.array_equal(again, first) and not (first.all() and all(np.all(value) for value in values)):
        # Noise can vanish at the start, as it does when it multiplies a zero.
        with contextlib.suppress(Exception):
            first, again = call(function, there), call(function, there)
    if again.shape != first.shape:
        raise ModelError(
            f"{name_of(function)} returned shape {first.shape} and then {again.shape}. It must return the "
            "same shape at every call."
        )
    if (np.abs(again - first) > 1e-7 * np.abs(first).max()).any():
        raise ModelError(
            f"{name_of(function)} gives different results at the same point, so it has no derivative. Draw "
            "random numbers once, outside it, or declare them with Expectation(loss, sampler). It must not "
            "change its own data either."
        )


def check_columns(function: Callable[..., Any], values: Sequence[Any], there: Sequence[Any]) -> None:
    """Raise if the function broadcasts a column of its data against a vector that varies."""
    met: list[tuple[Any, Any, Array]] = []
    arrays: list[Array] = []

    class Data(np.ndarray):
        """The function's data. Its views, such as ``b[:, None]``, are of this class too."""

        def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> Any:
            plain = [item.view(np.ndarray) if isinstance(item, Data) else item for item in inputs]
            if method == "__call__" and ufunc.signature is None and len(plain) == 2:
                for column, other in (inputs, inputs[::-1]):
                    if isinstance(column, Data) and _is_mismatch(np.asarray(column), other):
                        met.append((plain[0].shape, plain[1].shape, np.array(other)))
            if "out" in options:
                options["out"] = tuple(np.asarray(item) for item in options["out"])
            result = getattr(ufunc, method)(*plain, **options)
            fixed = all(type(item) in (Data, int, float) for item in inputs)
            from_column = _is_column(result) and any(map(_is_column, inputs))
            return result.view(Data) if type(result) is np.ndarray and (fixed or from_column) else result

    def watched(value: Any) -> Any:
        if type(value) is not np.ndarray:
            return value
        arrays.append(value)
        return value.view(Data)

    twin = Copier(Home(function), watched, {}).seen(function)
    if not arrays:
        return
    # The function has already run on the plain data, so a failure here says nothing about it.
    with contextlib.suppress(Exception):
        call(twin, values)
    first, met[:] = met.copy(), []
    if first:
        with contextlib.suppress(Exception):
            call(twin, there)
    for (a, b, before), (_, _, after) in zip(first, met, strict=False):
        if not np.array_equal(before, after, equal_nan=True):
            raise ColumnError(f"In {name_of(function)}: {ColumnError.of(a, b)}")


def _is_mismatch(column: Array, other: Any) -> bool:
    """Whether a column meets a vector of its length. A vector against itself is pairwise on purpose."""
    vector = isinstance(other, np.ndarray) and other.shape == column.shape[:1]
    return _is_column(column) and vector and not np.array_equal(column[:, 0], other)


def _is_column(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 2 and value.shape[1] == 1 < value.shape[0]


def check_derivative(node: Opaque, values: Sequence[Any], place: str = "the start") -> None:
    """Raise if the user's derivative disagrees with differences of their function at a point, and near it.

    A right one usually costs one more value. A fault must show at two further points, one of them at steps
    that do not shrink with x: the point itself may be a kink, or so small that the function's rounding hides
    every change.
    """
    with np.errstate(all="ignore"):
        for i, value in enumerate(values):
            J = node.local(values, None, i)  # its shape, and any error of its own
            scale = np.abs(value) + (value == 0)
            telling = place != "the start" or (J @ _direction(scale)).all()  # a zero slope hides a wrong sign
            if telling and _disagreement(node, values, i, value, scale) is None:
                continue
            first, second = (nearby(value, distance, node.limits[i]) for distance in (1e-3, -7e-3))
            fault = _disagreement(node, values, i, first, scale)
            if fault is not None and _disagreement(node, values, i, second, np.maximum(scale, 1)) is not None:
                _report(node, place, *fault)


def _direction(scale: Any) -> Array:
    """The same for every function, so that those that share their work are asked at the same points."""
    rng, size = np.random.default_rng(0), np.size(scale)
    return np.ravel(scale) * rng.uniform(0.5, 1, size) * rng.choice([-1, 1], size)


def _disagreement(
    node: Opaque, values: Sequence[Any], i: int, point: Any, scale: Any
) -> tuple[int, Array, Array] | None:
    """A result whose differences along a test direction settle on a slope other than the one claimed.

    It gives that result's index, the slopes seen, and those claimed.
    """
    x, direction, two_sided = np.ravel(point), _direction(scale), np.inf
    if (limits := node.limits[i]) is not None:
        ahead, behind = np.ravel(limits[1]) - x, x - np.ravel(limits[0])
        direction = np.minimum(np.abs(direction), 10 * np.maximum(ahead, behind)) * np.sign(direction)
        cramped = np.where(direction > 0, ahead, behind) < 0.05 * np.abs(direction)
        direction = np.where(cramped, np.where(ahead > behind, 1, -1) * np.abs(direction), direction)
        two_sided = np.nanmin(np.where(direction > 0, behind, ahead) / np.abs(direction), initial=np.inf)

    def at(stretch: float) -> list[Any]:
        return [*values[:i], (x + stretch * direction).reshape(np.shape(point))[()], *values[i + 1 :]]

    there = [*values[:i], point, *values[i + 1 :]]
    wrong, slopes = np.ones(node.size, bool), []
    try:
        here, claimed = np.ravel(node.evaluate(*there)), node.local(there, None, i) @ direction
        for stretch in _STRETCHES:
            forward = (np.ravel(node.evaluate(*at(stretch))) - here) / stretch
            rounding = 1e-14 * np.abs(here) / stretch
            if not (wrong & _differ(forward, claimed, rounding)).any():
                return None
            other = -stretch if stretch <= two_sided else 2 * stretch
            second = (np.ravel(node.evaluate(*at(other))) - here) / other
            seen = (other * forward - stretch * second) / (other - stretch)
            if not np.isfinite(seen).all():
                continue
            # Over a short stretch, a slope between the two one-sided ones is as right as can be told.
            wrong &= _differ(seen, claimed, rounding + np.abs(forward - second) * (stretch <= _STRETCHES[0]))
            if not wrong.any():
                return None
            slopes.append(seen)
    except ModelError:
        raise
    except Exception:  # the test point may lie outside the constraints, where the function need not work
        return None
    length = np.linalg.norm(direction)
    for a, b in itertools.combinations(slopes, 2):
        settled = wrong & (np.abs(a - b) <= 0.1 * np.abs(a - claimed))
        if settled.any():
            return int(settled.argmax()), a / length, claimed / length
    return None


def _differ(seen: Array, claimed: Array, slack: Array) -> Array:
    size = np.maximum(np.abs(seen), np.abs(claimed))
    return ~(np.abs(seen - claimed) <= 1e-2 * size + 1e-4 * size.max() + slack)


def _report(node: Opaque, place: str, row: int, seen: Array, claimed: Array) -> None:
    flipped = abs(seen[row] + claimed[row]) < 0.1 * abs(seen[row])
    if isinstance(node, Declared) and not flipped:
        return  # kinks may lie between the test points, so only a reversed subgradient is certain to be wrong
    kind = (
        "subgradient" if isinstance(node, Declared) else "Jacobian (jac)" if node.shape else "gradient (grad)"
    )
    raise ModelError(
        f"The {kind} given for {name_of(node.function)} does not match the function: along a test direction "
        f"near {place}, {f'result {row}' if node.shape else 'it'} has slope {seen[row]:.4g}, and the "
        f"derivative says {claimed[row]:.4g}. "
        + (
            "Its sign looks wrong."
            if flipped
            else "Check its terms" + ", and that it is not transposed" * bool(node.shape) + "."
        )
        + ("" if isinstance(node, Declared) else " Or leave it out, and it is found for you.")
    )
