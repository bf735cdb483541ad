"""A long chain of scalar operations as one node.

Only the values need a loop. Given them, every operation's partial derivatives are array operations, and the
chain rule is a solve with the sparse triangular matrix I - L, where L holds those partials.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from apsmodel.language.expression import SMOOTH, Expr
from apsmodel.language.functions import Function
from apsmodel.language.hessians import FEW
from apsmodel.language.nodes import Blocks, Jacobians, Unformed
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix

# A step (f, a, b, c, d, e) sets its register to f(r[a]) if b is NONE, to f(r[a], r[b]) otherwise, and with
# no f to c r[a] + d r[b] + e. Register 0 holds zero.
Step = tuple[Function | None, int, int, float, float, float]
Chain = Callable[..., Array]  # solves with I - L or, given "T" too, with its transpose
NONE = -1
_STORED = 20_000_000  # the most entries in a Jacobian that is formed


class _Group(NamedTuple):
    """The steps with one function, whose arguments vary alike: their registers, and their arguments'."""

    function: Function
    results: Array
    arguments: list[Array]
    varying: list[int]


class Code:
    """Straight-line code on registers, each of which is set once.

    Attributes
    ----------
    steps : dict
        The steps in order, each with its register.
    initial, varies : list
        For each register, its number if it is a literal, and whether it depends on the unknown.
    inputs : tuple of list
        The registers of the inputs that vary, and of those that do not.
    """

    def __init__(self) -> None:
        self.steps: dict[Step, int] = {}
        self.initial, self.varies = [0.0], [False]
        self.inputs: tuple[list[int], list[int]] = [], []
        self._last: tuple[Array, Chain] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_last": None}

    def run(self, *inputs: Array) -> Array:
        """Every register's value."""
        start = self._start.copy()
        for places, values in zip(self.inputs, inputs, strict=True):
            start[places] = values
        r = list(start)  # NumPy's scalars overflow and divide by zero as its arrays do
        for (f, a, b, c, d, e), k in self.steps.items():
            if f is None:
                r[k] = c * r[a] + d * r[b] + e
            else:
                r[k] = f.value(r[a]) if b < 0 else f.value(r[a], r[b])
        return np.fromiter(r, float, len(r))

    @cached_property
    def _start(self) -> Array:
        return np.array(self.initial)

    @cached_property
    def _groups(self) -> tuple[list[_Group], Array]:
        """The steps that have a function, and the rows (k, a, b, c, d) of the others."""
        varies, found, sums = self.varies, dict[Any, list[Any]](), []
        for (f, a, b, c, d, _), k in self.steps.items():
            if f is None:
                sums.append((k, a, b, c, d))
            elif varies[k]:
                found.setdefault((f, varies[a], b >= 0 and varies[b]), []).append((k, a, b))
        groups = []
        for (f, *flags), members in found.items():
            results, *arguments = np.array(members).T
            groups.append(_Group(f, results, arguments[: len(f.partials)], list(np.flatnonzero(flags))))
        return groups, np.array(sums).reshape(-1, 5).T

    @cached_property
    def _pattern(self) -> tuple[Array, Array, Array, Array]:
        """The fixed entries of I - L, and for them and the partials their order in CSC, rows and starts."""
        (groups, sums), n = self._groups, len(self.initial)
        k, a, b = sums[:3].astype(int)
        rows, columns = np.concatenate([np.arange(n), k, k]), np.concatenate([np.arange(n), a, b])
        fixed = np.concatenate([np.ones(n), -sums[3], -sums[4]])
        kept = (rows == columns) | np.array(self.varies)[columns]
        pairs = [(group.results, group.arguments[i]) for group in groups for i in group.varying]
        rows, columns = (
            np.concatenate(side) for side in zip((rows[kept], columns[kept]), *pairs, strict=True)
        )
        keys, places = np.unique(columns * n + rows, return_inverse=True)
        starts = np.searchsorted(keys, np.arange(n + 1) * n)
        return fixed[kept], places, (keys % n).astype(np.intc), starts.astype(np.intc)

    def linearised(self, r: Array) -> Chain:
        """The chain rule at these values of the registers. One serves all the derivatives there."""
        if (last := self._last) is None or last[0] is not r:
            self._last = last = r, _triangular(self._system(r))
        return last[1]

    def _system(self, r: Array) -> sp.csc_array:
        fixed, places, rows, starts = self._pattern
        parts = [fixed]
        for function, results, arguments, varying in self._groups[0]:
            values = [r[each] for each in (*arguments, results)]
            parts += [np.broadcast_to(-function.partials[i](*values), len(results)) for i in varying]
        return sp.csc_array((np.bincount(places, np.concatenate(parts)), rows, starts), shape=(len(r),) * 2)

    def seconds(self, r: Array, adjoint: Array) -> Iterator[tuple[Array, Array, Array]]:
        """The second derivatives of the steps, each weighted by its adjoint: values, rows and columns."""
        for function, results, arguments, varying in self._groups[0]:
            values = [r[each] for each in (*arguments, results)]
            for (i, j), second in function.seconds.items():
                if i in varying and j in varying:
                    weights = adjoint[results] * second(*values)
                    yield weights, arguments[i], arguments[j]
                    if i != j:
                        yield weights, arguments[j], arguments[i]


def _triangular(system: sp.csc_array) -> Chain:
    if not np.isfinite(system.data).all():
        return lambda seeds, transposed="N": seeds * np.nan
    return splu(system, "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1).solve


class Recurrence(Expr):
    """All the registers of some code, given the vectors of its varying and its constant inputs."""

    entry_work = 200  # a step of the loop costs this many passes over an entry of an array

    def __init__(self, code: Code, varying: Expr, constant: Expr) -> None:
        self.code, self.args = code, (varying, constant)
        self.shape, self.degree = (len(code.initial),), max(varying.degree, SMOOTH)

    def spell(self, args: Sequence[str], typeset: bool) -> str:
        return (r"\mathrm{recurrence}" if typeset else "recurrence") + f"({args[0]})"

    def evaluate(self, *values: Any) -> Any:
        return self.code.run(*values)

    def _forward(self, system: Chain, changes: Array) -> Array:
        """How the registers change, for changes of the inputs: a vector, or columns."""
        seeds = np.zeros((self.size, *changes.shape[1:]))
        seeds[self.code.inputs[0]] = changes
        return system(seeds)

    def push(self, values: Sequence[Any], out: Any, jacobians: Jacobians) -> Matrix:
        J: Matrix = jacobians[0]
        if self.size * J.shape[1] > _STORED or type(J) is linear.Operator:
            return linear.product(self.local(values, out, 0), J)
        return self._forward(self.code.linearised(out), linear.dense(J))

    def local(self, values: Sequence[Any], out: Any, i: int) -> Matrix:
        system, inputs = self.code.linearised(out), self.code.inputs[0]
        return linear.Operator(
            (self.size, len(inputs)),
            lambda v: self._forward(system, v),
            lambda u: system(u, "T")[inputs],
        )

    def pull(self, values: Sequence[Any], out: Any, cotangent: Any, i: int) -> Any:
        return self.code.linearised(out)(cotangent, "T")[self.code.inputs[0]]

    def bend(self, values: Sequence[Any], out: Any, cotangent: Any) -> Blocks:
        system, inputs = self.code.linearised(out), self.code.inputs[0]
        if not (seconds := list(self.code.seconds(out, system(cotangent, "T")))):
            return {}
        weights, rows, columns = map(np.concatenate, zip(*seconds, strict=True))
        shape = (len(inputs),) * 2

        def product(v: Array) -> Array:
            forces = np.bincount(rows, weights * self._forward(system, v)[columns], self.size)
            return system(forces, "T")[inputs]

        def form() -> Matrix:
            if len(inputs) > 3 * FEW or self.size * len(inputs) > _STORED:
                return linear.Operator(shape, product, product)
            changes = self._forward(system, np.eye(len(inputs)))
            return changes[rows].T @ (weights[:, None] * changes[columns])

        return {(0, 0): Unformed(shape, product, product, form)}
