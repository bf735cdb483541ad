"""scipy.interpolate: interpolants are linear in their values, and a fixed spline is smooth in its point."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy import interpolate

from apsmodel.language.arithmetic import ShapeError, apply
from apsmodel.language.expression import Expr, UntraceableError, builds, is_complex
from apsmodel.language.functions import Function
from apsmodel.language.maps import SparseInverse, linear_map
from apsmodel.language.nodes import holds_expressions
from apsmodel.linalg.linear import Array
from apsmodel.tracing.rules.complexes import of_either, operand
from apsmodel.tracing.rules.tables import fixed_points, hats

_ENDS = {"clamped": [(1, 0.0)], "natural": [(2, 0.0)]}
_ORDERS = {"linear": 1, "slinear": 1, "quadratic": 2, "cubic": 3}


def _applied(matrix: Any, values: Any, points: tuple[int, ...], axis: int = 0) -> Any:
    """A matrix times the values' first axis, whose place the points' axes take."""
    rest = values.shape[1:]
    result = (matrix @ (values.reshape(len(values), -1) if len(rest) > 1 else values)).reshape(points + rest)
    order = [*range(len(points), len(points) + axis), *range(len(points))]
    return result.transpose(order + list(range(len(order), result.ndim))) if axis else result


def _slopes(t: Array, k: int) -> Any:
    """The matrix from a spline's coefficients to its derivative's."""
    n, spans = len(t) - k - 1, t[k + 1 : -1] - t[1 : -k - 1]
    weights = np.divide(k, spans, out=np.zeros(n - 1), where=spans > 0)
    return sp.diags_array([-weights, weights], offsets=[0, 1], shape=(n - 1, n), format="csr")


def _basis(x: Any, t: Array, k: int, nu: int = 0) -> Any:
    """The sparse matrix from a spline's coefficients to its derivative of order nu at x."""
    if nu > k:
        return sp.csr_array((np.size(x), len(t) - k - 1))
    if nu:
        return _basis(x, t[1:-1], k - 1, nu - 1) @ _slopes(t, k)
    return interpolate.BSpline.design_matrix(np.ravel(x).astype(float), t, k, extrapolate=True)


@dataclass(frozen=True, eq=False)
class _Spline:
    """A spline whose coefficients, along their first axis, vary."""

    t: Array
    c: Any
    k: int
    extrapolate: Any = True
    axis: int = 0

    def __call__(self, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
        x, low, high = fixed_points(x, "A spline"), self.t[self.k], self.t[-self.k - 1]
        extrapolate = self.extrapolate if extrapolate is None else extrapolate
        if extrapolate == "periodic":
            x = low + (x - low) % (high - low)
        elif not extrapolate and ((x < low) | (x > high)).any():
            raise UntraceableError("A spline is NaN outside its knots, unless it may extrapolate.")
        return _applied(_basis(x, self.t, self.k, nu), self.c, x.shape, self.axis)

    def derivative(self, nu: int = 1) -> _Spline:
        if not nu:
            return self
        c = _applied(_slopes(self.t, self.k), self.c, (len(self.c) - 1,))
        return replace(self, t=self.t[1:-1], c=c, k=self.k - 1).derivative(nu - 1)

    def antiderivative(self, nu: int = 1) -> _Spline:
        if not nu:
            return self
        if self.extrapolate == "periodic":
            raise UntraceableError("The integral of a periodic spline is not traced.")
        t, k = self.t, self.k + 1
        areas = np.cumsum(self.c.T * ((t[k:] - t[:-k]) / k), -1).T
        c = np.concatenate([np.zeros((1, *areas.shape[1:])), areas])
        return replace(self, t=np.r_[t[0], t, t[-1]], c=c, k=k).antiderivative(nu - 1)

    def integrate(self, a: float, b: float) -> Any:
        primitive = self.antiderivative()
        return primitive(b) - primitive(a)


@of_either(interpolate.BSpline)
def _bspline(t: Any, c: Any, k: int, extrapolate: Any = True, axis: int = 0) -> _Spline:
    t, c = fixed_points(t, "BSpline"), operand(c)
    return _Spline(t, np.moveaxis(c, axis, 0)[: len(t) - k - 1], k, extrapolate, axis % c.ndim)


@of_either(interpolate.splev)
def _splev(x: Any, tck: Any, der: int = 0) -> Any:
    t, c, k = tck
    return _bspline(t, c, k)(x, der) if holds_expressions(c) else _at(interpolate.BSpline(t, c, k), x, der)


@of_either(interpolate.make_interp_spline)
def _interpolating(x: Any, y: Any, k: int = 3, *, bc_type: Any = None, axis: int = 0) -> _Spline:
    x, y = fixed_points(x, "A spline"), np.moveaxis(operand(y), axis, 0)
    if x.shape != y.shape[:1]:
        raise ShapeError(f"A spline has points of shape {x.shape}, and {len(y)} values.")
    periodic = bc_type == "periodic"
    sides = [bc_type] * 2 if bc_type is None or isinstance(bc_type, str) else bc_type
    ends = [(_ENDS.get(side, []) if isinstance(side, str) else side or []) for side in sides]
    orders = [[(nu, 0.0) for nu, _ in end] or None for end in ends]
    t = interpolate.make_interp_spline(x, 0 * x, k, bc_type=bc_type if periodic else orders).t
    rows, values = [_basis(x, t, k)], [y]
    for edge, end in zip(x[[0, -1]], ends, strict=True):
        rows += [_basis(edge, t, k, nu) for nu, _ in end]
        values += [np.broadcast_to(value, (1, *y.shape[1:])) for _, value in end]
    for nu in range(1, k) if periodic else ():
        rows.append(_basis(x[0], t, k, nu) - _basis(x[-1], t, k, nu))
        values.append(np.zeros((1, *y.shape[1:])))
    inverse = SparseInverse(sp.vstack(rows))
    c = linear_map(interpolate.make_interp_spline, np.concatenate(values), inverse, inverse.adjoint)
    return _Spline(t, c, k, "periodic" if periodic else True, axis % y.ndim)


@of_either(interpolate.CubicSpline)
def _cubic(x: Any, y: Any, axis: int = 0, bc_type: Any = "not-a-knot", extrapolate: Any = None) -> _Spline:
    sides = [bc_type] * 2 if isinstance(bc_type, str) else bc_type
    free = [isinstance(side, str) and side in ("not-a-knot", "periodic") for side in sides]
    if all(free):
        k = 3 if bc_type == "periodic" else min(3, len(x) - 1)
        spline = _interpolating(x, y, k, bc_type=bc_type if bc_type == "periodic" else None, axis=axis)
    elif any(free):
        raise UntraceableError("CubicSpline is not traced with 'not-a-knot' at one end only.")
    else:
        spline = _interpolating(x, y, bc_type=[s if isinstance(s, str) else [s] for s in sides], axis=axis)
    return spline if extrapolate is None else replace(spline, extrapolate=extrapolate)


@of_either(interpolate.InterpolatedUnivariateSpline)
def _univariate(x: Any, y: Any, *, k: int = 3) -> _Spline:
    return _interpolating(x, y, k)


@of_either(interpolate.interp1d)
def _interp1d(x: Any, y: Any, kind: Any = "linear", axis: int = -1, *args: Any, **options: Any) -> Any:
    x, y = fixed_points(x, "interp1d"), operand(y)
    if holds_expressions(list(options.values())):
        raise UntraceableError("interp1d is traced in its values, for a fixed fill_value.")
    order, k = np.argsort(x, kind="stable"), _ORDERS.get(kind, kind)

    def at(points: Any) -> Any:
        points = fixed_points(points, "interp1d")
        filled = interpolate.interp1d(x, np.zeros(y.shape), kind, axis, *args, **options)(points)
        unfilled = options | {"bounds_error": False, "fill_value": "extrapolate"}
        if isinstance(k, str) or not k:  # each point copies one value
            copied = interpolate.interp1d(x, np.arange(len(x)), kind, **unfilled)(points)
            inside = np.take(y, np.nan_to_num(copied).astype(int), axis)
        else:
            inside = _interpolating(x[order], np.take(y, order, axis), k, axis=axis)(points)
        ones = interpolate.interp1d(x, np.ones(y.shape), kind, axis, *args, **options)(points)
        return inside if (used := np.abs(ones - filled) > 0).all() else np.where(used, inside, filled)

    return at


@of_either(interpolate.RegularGridInterpolator)
def _regular_grid(
    points: Any, values: Any, method: str = "linear", bounds_error: bool = True, fill_value: Any = np.nan
) -> Any:
    grid, values = [fixed_points(axis, "RegularGridInterpolator") for axis in points], operand(values)
    shape = values.shape[: len(grid)]

    def at(xi: Any) -> Any:
        if method != "linear" or holds_expressions([xi, fill_value]):
            raise UntraceableError("RegularGridInterpolator is traced in its values, with method='linear'.")
        outside = None if fill_value is None else 0.0
        inside = interpolate.RegularGridInterpolator(grid, np.ones(shape), method, bounds_error, outside)(xi)
        xi = np.stack(np.broadcast_arrays(*xi), -1) if isinstance(xi, tuple) else np.asarray(xi, float)
        matrix = sp.csr_array((inside.size, math.prod(shape)))
        for corner in itertools.product(*map(hats, xi.reshape(-1, len(grid)).T, grid)):
            index, weights = zip(*corner, strict=True)
            cells = np.arange(inside.size), np.ravel_multi_index(index, shape)
            matrix += sp.csr_array((np.prod(weights, 0) * (inside != 0).ravel(), cells), matrix.shape)
        result = _applied(matrix, values.reshape(-1, *values.shape[len(grid) :]), inside.shape)
        return result if inside.all() else (result.T + np.where(inside, 0.0, fill_value).T).T

    return at


@of_either(interpolate.interpn)
def _interpn(points: Any, values: Any, xi: Any, *args: Any, **options: Any) -> Any:
    return _regular_grid(points, values, *args, **options)(xi)


def _global(kind: Any, x: Any, y: Any, **options: Any) -> Any:
    """An interpolant in which every value reaches every point. Its weights interpolate the unit vectors."""
    y = operand(y)
    if options.get("axis", 0) or holds_expressions(list(options.values())):
        raise UntraceableError(f"{kind.__name__} is traced in values that run along their first axis.")
    cardinal = kind(fixed_points(x, kind.__name__), np.eye(len(y)), **options)

    def at(points: Any) -> Any:
        weights = cardinal(fixed_points(points, kind.__name__))
        return _applied(weights.reshape(-1, len(y)), y, weights.shape[:-1])

    return at


for _kind in (
    interpolate.BarycentricInterpolator,
    interpolate.KroghInterpolator,
    interpolate.RBFInterpolator,
):
    builds(_kind)(partial(_global, _kind))


# A fixed spline at points that vary.


class _Curve(Function):
    """An entrywise function with no name of its own to pickle by."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _curve, self.value.args  # type: ignore[attr-defined]


def _derivative(spline: Any, nu: int, x: Any, value: Any = None) -> Any:
    return spline(x, nu)[()]


def _curve(spline: Any, nu: int) -> _Curve:
    value, slope, bend = (partial(_derivative, spline, nu + k) for k in range(3))
    return _Curve("spline", value, (slope,), {(0, 0): bend})


@builds(interpolate.PPoly.__call__, interpolate.BSpline.__call__, interpolate.UnivariateSpline.__call__)
def _at(spline: Any, x: Any, nu: int = 0) -> Expr:
    if isinstance(spline, interpolate.UnivariateSpline):
        degree = len(spline.get_coeffs()) - len(spline.get_knots()) + 1
    else:
        degree = len(spline.c) - 1 if isinstance(spline, interpolate.PPoly) else spline.k
    sample = spline(0.0)
    if degree - nu < 2 or sample.ndim or is_complex([sample, x]):
        raise UntraceableError("A spline is traced in its point only if it is real, scalar and smooth.")
    return apply(_curve(spline, nu), x)
