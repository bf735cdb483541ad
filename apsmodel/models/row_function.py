"""One row of a vector expression, as generated scalar code.

Most losses are an entrywise formula in a few products aᵢᵀx. For one row, that is a few dot products and some
arithmetic on numbers, which is ten times as quick as running the graph on arrays of one entry.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from apsmodel.language.expression import AFFINE, Expr, evaluate, walk
from apsmodel.language.functions import DIVIDE, MULTIPLY, SQUARE
from apsmodel.language.nodes import Combination, Elementwise, Mark
from apsmodel.language.program import Layout, Program
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix

_SMALL = 1_000_000  # entries up to which a table of all the rows is made at once
_MOST_PRODUCTS = 12  # with more, the graph's array operations are as quick


class NotEntrywise(Exception):
    """The expression is no entrywise formula in a few affine maps."""


class _Rows:
    """Dense rows of a sparse matrix, one at a time."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = linear.sparse(matrix).copy()
        self._matrix.sum_duplicates()

    def __getitem__(self, i: int) -> Array:
        matrix = self._matrix
        row, cells = np.zeros(matrix.shape[1]), slice(matrix.indptr[i], matrix.indptr[i + 1])
        row[matrix.indices[cells]] = matrix.data[cells]
        return row


class RowFunction:
    """Entry i of an expression, c(x) = φᵢ(a₁ᵀx, ..., aₖᵀx), at the present values of its Parameters.

    Attributes
    ----------
    value : callable
        ``value(i, x)`` is c(x).
    tangent : callable
        ``tangent(i, x)`` is (c(x), p, a), where the gradient is the number p times the vector a.
    degree : float
        Of c as a polynomial, or inf.
    products : int
        k.
    """

    def __init__(self, root: Expr, layout: Layout) -> None:
        nodes, leaves = _formula(root)
        self.products, self._count, self._n = len(leaves), root.size, layout.size
        self._names: dict[str, Any] = {}
        self._matrices: list[Any] = []
        self._principal: dict[int, tuple[list[float], Array]] = {}
        program = Program(leaves, layout)
        tape = program.run(np.zeros(layout.size))
        products, forward = [], []
        for j, J in enumerate(program.jacobians(tape, tuple(range(len(leaves))))):
            if isinstance(J, linear.Operator):
                raise NotEntrywise
            small = isinstance(J, np.ndarray) or math.prod(J.shape) <= _SMALL
            matrix = np.asarray(linear.dense(J)) if small else _Rows(J)
            self._matrices.append(
                matrix if J.shape[0] > 1 else np.broadcast_to(matrix[0], (root.size, self._n))
            )
            products += [f"a{j} = {self._name(self._matrices[-1])}[i]", f"u{j} = a{j}.dot(x)"]
            offset = tape[program.outputs[j]]
            forward.append(f"v{j} = u{j}" + (f" + {self._entry(offset)}" if np.any(offset) else ""))

        slots = {id(node): k for k, node in enumerate([*leaves, *nodes])}
        degrees = dict.fromkeys(map(id, leaves), 1.0)
        backward: list[str] = []
        shares: dict[int, list[str]] = {id(root): ["1.0"]}
        for node in nodes:
            k = slots[id(node)]
            args = [f"v{slots[id(a)]}" if a.degree else self._entry(evaluate([a], {})[0]) for a in node.args]
            formula, partials = self._written(node, args, f"v{k}")
            forward.append(f"v{k} = {formula}")
            degrees[id(node)] = _degree(node, [degrees.get(id(arg), 0.0) for arg in node.args])
            for arg, partial in zip(node.args, partials, strict=True):
                shares.setdefault(id(arg), []).append(f"p{k}" if partial == "1.0" else f"p{k} * {partial}")
        for node in reversed([*leaves, *nodes]):
            backward.append(f"p{slots[id(node)]} = {' + '.join(shares[id(node)])}")

        self.degree, c, each = degrees[id(root)], f"float(v{slots[id(root)]})", range(len(leaves))
        gradient = "float(p0), a0" if len(leaves) == 1 else "1.0, " + " + ".join(f"p{j} * a{j}" for j in each)
        self.value: Callable[[int, Array], float] = self._compiled("i, x", products + forward, c)
        self.tangent: Callable[[int, Array], tuple[float, float, Array]] = self._compiled(
            "i, x", products + forward + backward, f"{c}, {gradient}"
        )
        inputs, slopes = (", ".join(f"{letter}{j}" for j in each) for letter in "up")
        self._slopes = self._compiled(f"i, {inputs}", forward + backward, f"{slopes},")

    def _name(self, value: Any) -> str:
        self._names[name := f"g{len(self._names)}"] = value
        return name

    def _entry(self, data: Any) -> str:
        return f"{self._name(np.asarray(data))}[i]" if np.size(data) > 1 else self._name(np.ravel(data)[0])

    def _written(self, node: Expr, args: list[str], out: str) -> tuple[str, list[str]]:
        """The code of the node's value, and of its partial derivatives."""
        if isinstance(node, Combination):
            factors = ["1.0" if c == 1 else self._name(c) for c in node.coefficients]
            terms = [a if f == "1.0" else f"{f} * {a}" for f, a in zip(factors, args, strict=True)]
            return " + ".join(terms + [self._name(node.offset)] * bool(node.offset)), factors
        if not isinstance(node, Elementwise):
            return args[0], ["1.0"]
        function, listed = node.function, ", ".join(args)
        if function is SQUARE:
            return f"{args[0]} * {args[0]}", [f"2 * {args[0]}"]
        if function is MULTIPLY:
            return " * ".join(args), args[::-1]
        partials = [f"{self._name(partial)}({listed}, {out})" for partial in function.partials]
        return f"{self._name(function.value)}({listed})", partials

    def _compiled(self, arguments: str, lines: list[str], result: str) -> Any:
        exec("\n ".join([f"def row({arguments}):", *lines, f"return {result}"]), self._names)
        return self._names.pop("row")

    def bend(self, i: int) -> float:
        """For a quadratic in one product, its second derivative in that product."""
        return float(self._slopes(i, 1.0)[0] - self._slopes(i, 0.0)[0])

    def principal(self, i: int) -> tuple[list[float], Array]:
        """For a quadratic, its Hessian's eigenvalues in the span of the aⱼ, and the eigenvectors as rows."""
        if i not in self._principal:
            k, few = self.products, self._count * self.products * self._n <= _SMALL
            rows = np.arange(self._count) if few else np.array([i])
            A = np.stack([matrix[rows] if few else matrix[i][None] for matrix in self._matrices], axis=2)
            # The slopes of a quadratic are affine, so these differences are exact.
            slopes = np.array(
                [np.broadcast_arrays(*self._slopes(rows, *u), rows)[:k] for u in np.eye(k + 1, k)]
            )
            hessians = np.moveaxis(slopes[:k] - slopes[k], 2, 0)
            Q, R = np.linalg.qr(A)
            bends, V = np.linalg.eigh(R @ hessians @ R.mT)
            found = zip(bends.tolist(), np.ascontiguousarray((Q @ V).mT), strict=True)
            self._principal = dict(zip(rows.tolist(), found, strict=True))
        return self._principal[i]


def _formula(root: Expr) -> tuple[list[Expr], list[Expr]]:
    """The entrywise nodes under the root, arguments first, and the affine nodes that they start from."""
    needed, nodes, leaves = {id(root)}, list[Expr](), list[Expr]()
    for node in reversed(walk([root])):
        if id(node) not in needed:
            continue
        if node.shape not in ((), (1,), (root.size,)):
            raise NotEntrywise
        if node.degree and isinstance(node, Combination | Elementwise | Mark):
            nodes.append(node)
            needed.update(map(id, node.args))
        elif node.degree:
            leaves.append(node)
    if not 0 < len(leaves) <= _MOST_PRODUCTS or any(leaf.degree > AFFINE for leaf in leaves):
        raise NotEntrywise
    return nodes[::-1], leaves


def _degree(node: Expr, degrees: list[float]) -> float:
    if not isinstance(node, Elementwise):
        return max(degrees)
    if node.function is MULTIPLY or (node.function is DIVIDE and not degrees[1]):
        return sum(degrees)
    return 2 * degrees[0] if node.function is SQUARE else math.inf
