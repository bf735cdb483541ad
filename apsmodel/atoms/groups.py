"""The norm of the group lasso."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from apsmodel.atoms.base import Atom, flat
from apsmodel.atoms.settings import number, numbers
from apsmodel.errors import ModelError
from apsmodel.language.expression import Shape
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix


class GroupNorm(Atom):
    """The sum of the Euclidean norms of groups of entries. Give `groups` or `axis`.

    Parameters
    ----------
    z : expression, optional
        The argument.
    groups : sequence, optional
        A list of lists of indices, or a flat list with one label an entry. Both count the entries of
        ``z.ravel()``. An entry in no list costs nothing. Lists may overlap, but then there is no prox.
    axis : int, optional
        The axis that each group runs along, as in ``np.linalg.norm(z, axis=axis).sum()``.
    """

    nonnegative = True
    monotonicity = "magnitude"

    def __init__(self, z: Any = None, groups: Any = None, axis: Any = None) -> None:
        if (groups is None) == (axis is None):
            raise ModelError(
                "GroupNorm needs either groups or axis: write GroupNorm(groups=...) or (axis=...)."
            )
        self.axis, self._labelled, self._overlaps = None, False, False
        if groups is None:
            self.axis = int(number(axis, "GroupNorm's axis", "a whole number", float.is_integer))
        else:
            self._index, self._label, self._labelled = _read(groups)
            self._overlaps = np.unique(self._index).size < self._index.size
        super().__init__(z)

    def check_shape(self, shape: Shape) -> None:
        n = math.prod(shape)
        if self.axis is not None:
            if not -len(shape) <= self.axis < len(shape):
                raise ModelError(f"GroupNorm has axis={self.axis}, and its argument has shape {shape}.")
        elif self._labelled and self._index.size != n:
            raise ModelError(
                f"GroupNorm's groups has {self._index.size} labels, and its argument has shape {shape}. "
                "Give one label an entry, or a list of lists of indices."
            )
        elif self._index.max() >= n:
            raise ModelError(
                f"GroupNorm's groups has the index {self._index.max()}, and its argument has {n} entries."
            )

    def offers(self, method: str) -> bool:
        return not (method == "prox" and self._overlaps) and super().offers(method)

    def members(self, shape: Shape) -> tuple[Array, Array]:
        """The flat positions in all the groups, group by group, and the group of each."""
        if self.axis is None:
            return self._index, self._label
        places = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), self.axis, -1).ravel()
        return places, np.arange(places.size) // shape[self.axis]

    def _sums(self, z: Array) -> Array:
        if self.axis is not None:
            return z.sum(self.axis, keepdims=True)
        return np.bincount(self._label, z.ravel()[self._index])

    def _spread(self, factors: Array, z: Array) -> Array:
        """For each entry of z, the sum of the factors of the groups that it is in."""
        if self.axis is not None:
            return factors
        return np.bincount(self._index, factors[self._label], z.size).reshape(z.shape)

    def value(self, z: Array) -> float:
        return float(np.sqrt(self._sums(z * z)).sum())

    def difference(self, a: Array, b: Array) -> float:
        both = np.sqrt(self._sums(a * a)) + np.sqrt(self._sums(b * b))
        return float((self._sums((a - b) * (a + b)) / np.where(both > 0, both, 1.0)).sum())

    def subgradient(self, z: Array) -> Array:
        norms = np.sqrt(self._sums(z * z))
        return z * self._spread(1 / np.where(norms > 0, norms, 1.0), z)

    def hessian(self, z: Array) -> Matrix:
        norms = np.sqrt(self._sums(z * z))
        inverse = 1 / np.where(norms > 0, norms, np.inf)
        D = linear.diagonal(np.broadcast_to(self._spread(inverse, z), z.shape).ravel())
        if self.axis is not None:
            lines = np.moveaxis(np.arange(z.size).reshape(z.shape), self.axis, -1).reshape(norms.size, -1)
            return linear.less_outer(D, lines, (z * inverse**3).ravel(), z.ravel())

        def product(v: Array) -> Array:
            return D @ v - (z * self._spread(inverse**3 * self._sums(z * v.reshape(z.shape)), z)).ravel()

        return linear.Operator(D.shape, product, product)

    def prox(self, v: Array, gamma: Any) -> Array:
        if self._overlaps:
            raise ModelError("GroupNorm has no closed-form prox when its groups overlap.")
        return v * (1 - self._spread(gamma / np.maximum(np.sqrt(self._sums(v * v)), gamma), v))

    def cvxpy(self, z: Any) -> Any:
        import cvxpy as cp

        # Groups of one size make one table, with a group a row.
        index, label = self.members(z.shape)
        sizes = np.bincount(label)[label]
        tables = [index[sizes == size].reshape(-1, size) for size in np.unique(sizes)]
        rows = [flat(z)[table.ravel()].reshape(table.shape, order="C") for table in tables]
        return sum(cp.sum(cp.norm(table, 2, axis=1)) for table in rows)


def _read(groups: Any) -> tuple[Array, Array, bool]:
    """The members of all groups, group by group; the group of each; and whether labels were given."""
    allowed = "GroupNorm's groups must be a list of lists of indices, or a list with one label an entry"
    items = list(groups) if np.iterable(groups) and not isinstance(groups, str | dict) else []
    nested = {np.iterable(item) and not isinstance(item, str) for item in items}
    if len(nested) != 1:
        raise ModelError(f"{allowed}.")
    if nested == {False}:
        labels = np.asarray(items)
        if labels.dtype.kind != "U":
            labels = numbers(labels, "GroupNorm's groups")
        label = np.unique(labels, return_inverse=True)[1]
        index = np.argsort(label, kind="stable")
        return index, label[index], True
    members = [np.asarray(list(item)) for item in items]
    for k, group in enumerate(members):
        index = numbers(group, f"GroupNorm's group {k}")
        if group.dtype == bool or index.ndim != 1 or (index < 0).any() or (index % 1).any():
            raise ModelError(f"{allowed}. Group {k} is not a list of whole numbers, zero or more.")
    label = np.repeat(np.arange(len(members)), [len(group) for group in members])
    return np.concatenate(members).astype(np.intp), label, False
