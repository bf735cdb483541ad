"""Find the long recurrence in a graph, such as a loop over time leaves, and roll it into one node.

Small arrays are taken apart into scalars. The terms of a sum stay outside, as array operations, so that
squares and kinks among them can still be classified.
"""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from apsmodel.language.expression import AFFINE, SMOOTH, Constant, Expr, Variable, walk
from apsmodel.language.functions import MULTIPLY, Function
from apsmodel.language.hessians import FEW
from apsmodel.language.nodes import Combination, Concat, Elementwise, MatMul, Reshape, Sum, Take, joined
from apsmodel.language.recurrence import NONE, Code, Recurrence, Step

_LONG = 30  # nonlinear operations, each on the result of the last, that make a recurrence
_NARROW = 40  # with many unknowns, more operations than this for each of those may be many sparse chains
_SMALL = 9  # the most entries in an array that is taken apart
_SIMPLE = frozenset({Combination, Elementwise, Reshape, Concat, MatMul, Sum})

_Terms = dict[Any, list[tuple[float, Any]]]


def rolled(roots: Sequence[Expr], nodes: Sequence[Expr]) -> list[Expr] | None:
    """Expressions equal to the roots, whose `walk` is `nodes`. None if they hold no long recurrence."""
    if len(nodes) < 2 * _LONG or not (chain := _longest_chain(nodes)):
        return None
    uses = Counter(itertools.chain(roots, *[node.args for node in nodes]))
    sums = [_terms(root, uses) for root in roots]
    below = walk(
        arg
        for terms, _ in sums
        for kind, members in terms.items()
        for _, term in members
        for arg in (term.args if kind else [term])
    )
    writer = _Writer()
    for node in below:
        if node in chain:
            writer.write(node)
    new = _Rewriting(writer)
    for node in below:
        if node not in chain and any(arg in chain or arg in new.nodes for arg in node.args):
            args = [new[arg] for arg in node.args]
            new.nodes[node] = joined(args) if type(node) is Concat else node.rebuilt(args)
    return [new.total(*each) for each in sums]


def _is_simple(node: Any) -> bool:
    """Whether a node is a few smooth operations on scalars."""
    if not 0 < node.degree <= SMOOTH or (node.shape and node.size > _SMALL):
        return False
    kind = type(node)
    if kind is Combination or kind is Elementwise:
        return True
    return kind is Take or (kind in _SIMPLE and all(_is_small_array(arg) for arg in node.args))


def _is_small_array(node: Any) -> bool:
    return node.size <= _SMALL and (node.degree or isinstance(getattr(node, "data", 0.0), np.ndarray | float))


def _longest_chain(nodes: Sequence[Expr]) -> set[Expr]:
    """The simple nodes of the stage that has the deepest chain. Any other kind of node ends a stage."""
    place: dict[Expr, tuple[int, int]] = {}  # a simple node's stage and depth in it
    after: dict[Expr, int] = {}  # the first stage that can read another node
    for node in nodes:
        if not node.degree:
            continue
        top = (0, 0)
        if _is_simple(node):
            for arg in node.args:
                if (found := place.get(arg) or (after.get(arg, 0), 0)) > top:
                    top = found
            place[node] = top if node.is_linear else (top[0], top[1] + 1)
        else:
            stages = (place[arg][0] + 1 if arg in place else after.get(arg, 0) for arg in node.args)
            after[node] = max(stages, default=0)
    stage, depth = max(place.values(), key=lambda pair: pair[1], default=(0, 0))
    chain = {node for node, (own, _) in place.items() if own == stage} if depth >= _LONG else set()
    unknowns = sum(node.size for node in after if isinstance(node, Variable))
    return chain if unknowns <= FEW or len(chain) <= _NARROW * depth else set()


def _terms(root: Expr, uses: Counter[Expr]) -> tuple[_Terms, float]:
    """The root's weighted terms by the kind of their last operation, and its offset. None is any other."""
    stack: list[tuple[float, Any]] = [(1.0, root)]
    offset, terms = 0.0, defaultdict[Any, list[tuple[float, Any]]](list)
    while stack:
        weight, node = stack.pop()
        if type(node) is Combination and not node.shape and uses[node] <= 1:
            offset += weight * node.offset
            stack += [(weight * c, arg) for c, arg in zip(node.coefficients, node.args, strict=True)]
        elif type(node) is Elementwise and not node.shape and node.degree > AFFINE:
            terms[node.function, weight > 0, node.args[0].degree, node.args[-1].degree].append((weight, node))
        else:
            terms[None].append((weight, node))
    return {kind: members[::-1] for kind, members in terms.items()}, offset


class _Writer:
    """Writes the code of some nodes. A node has one register if it is a scalar, and else an array of them."""

    def __init__(self) -> None:
        self.code, self.registers = Code(), dict[Expr, Any]()
        self.inputs: tuple[list[Expr], list[Expr]] = [], []
        self._numbers: dict[int, float] = {}  # what the registers of literals hold

    def write(self, node: Any) -> None:
        kind, known = type(node), self.registers
        args = [known[arg] if arg in known else self._read(arg) for arg in node.args]
        if kind is Combination or kind is Elementwise:
            if node.shape:
                entries = [self._entry(node, [*map(int, each)]) for each in np.broadcast(*args)]
                result: Any = np.reshape(entries, node.shape)
            else:
                result = self._entry(node, args)
        elif kind is MatMul:
            a, b = np.atleast_2d(args[0]).tolist(), np.atleast_2d(args[1].T).tolist()
            result = np.reshape([self._dot(row, column) for row in a for column in b], node.shape)[()]
        elif kind is Sum:
            lines = np.ravel(args[0])[node.lines].tolist()
            result = np.reshape([self._sum(line, [1.0] * len(line)) for line in lines], node.shape)[()]
        elif kind is Take and not node.shape:
            result = args[0].flat[node.index] if node.args[0].shape else args[0]
        else:  # it only moves entries
            result = node.evaluate(*map(np.asarray, args))
        self.registers[node] = result if node.shape else int(result)

    def _entry(self, node: Any, args: Sequence[int]) -> int:
        if type(node) is Elementwise:
            return self._apply(node.function, *args)
        return self._sum(args, node.coefficients, node.offset)

    def _apply(self, function: Function, a: int, b: int = NONE) -> int:
        return self._step(
            (function, a, b, 0.0, 0.0, 0.0), self.code.varies[a] or (b > 0 and self.code.varies[b])
        )

    def _dot(self, row: Sequence[int], column: Sequence[int]) -> int:
        """A literal factor becomes a weight, and a zero leaves its term out."""
        terms, numbers = [], self._numbers
        for a, b in zip(row, column, strict=True):
            a, b = (b, a) if b in numbers else (a, b)
            terms.append((b, numbers[a]) if a in numbers else (self._apply(MULTIPLY, a, b), 1.0))
        args, weights = zip(*([term for term in terms if term[1]] or [(0, 1.0)]), strict=True)
        return self._sum(args, weights)

    def _sum(self, args: Sequence[int], weights: Sequence[float], offset: float = 0.0) -> int:
        total, weight, varies = args[0], weights[0], self.code.varies
        if len(args) == 1:
            same = weight == 1 and not offset
            return total if same else self._step((None, total, 0, weight, 0.0, offset), varies[total])
        for i in range(1, len(args)):
            step = None, total, args[i], weight, weights[i], offset
            total, weight, offset = self._step(step, varies[total] or varies[args[i]]), 1.0, 0.0
        return total

    def _step(self, step: Step, varies: bool) -> int:
        """The register of a step. One that a loop repeats is done once."""
        code = self.code
        if (k := code.steps.setdefault(step, len(code.initial))) == len(code.initial):
            code.initial.append(0.0)
            code.varies.append(varies)
        return k

    def _read(self, node: Any) -> Any:
        """Registers for a node that is not in the code."""
        code, first, varies = self.code, len(self.code.initial), node.degree > 0
        if type(node) is Constant:
            code.initial += node.data.ravel().tolist()
            self._numbers.update(enumerate(code.initial[first:], first))
        else:
            code.initial += [0.0] * node.size
            self.inputs[not varies].append(node)
            code.inputs[not varies].extend(range(first, len(code.initial)))
        code.varies += [varies] * (len(code.initial) - first)
        self.registers[node] = first + np.arange(node.size).reshape(node.shape) if node.shape else first
        return self.registers[node]


class _Rewriting:
    """The nodes above a recurrence, as functions of its registers. Affine ones stay as they are."""

    def __init__(self, writer: _Writer) -> None:
        varying, constant = (joined(side) if side else Constant(np.zeros(0)) for side in writer.inputs)
        self._node, self._registers = Recurrence(writer.code, varying, constant), writer.registers
        self._inputs = set(writer.inputs[0])
        self.nodes: dict[Expr, Expr] = {}

    def __getitem__(self, node: Expr) -> Expr:
        if node.degree > AFFINE and node in self._registers and node not in self._inputs:
            return Take(self._node, np.asarray(self._registers[node])[()])
        return self.nodes.get(node, node)

    def total(self, terms: _Terms, offset: float) -> Expr:
        """The sum of the terms."""
        parts = [(weight, self[term]) for weight, term in terms.get(None, ())]
        parts += [self._summed(members) for kind, members in terms.items() if kind]
        weights, args = zip(*parts, strict=True)
        if weights == (1.0,) and not offset:
            return args[0]
        return Combination(args, weights, offset, (), max(arg.degree for arg in args))

    def _summed(self, members: list[tuple[float, Any]]) -> tuple[float, Expr]:
        weights, terms = zip(*members, strict=True)
        if len(terms) == 1:
            return weights[0], terms[0].rebuilt([self[arg] for arg in terms[0].args])
        args = tuple(self._vector(column) for column in zip(*(term.args for term in terms), strict=True))
        values = Elementwise(terms[0].function, args, (len(terms),))
        if len(set(weights)) == 1:
            return weights[0], Sum(values, (0,))
        return 1.0, Sum(Elementwise(MULTIPLY, (Constant(np.array(weights)), values), values.shape), (0,))

    def _vector(self, scalars: Sequence[Any]) -> Expr:
        if all(type(scalar) is Constant for scalar in scalars):
            return Constant(np.array([scalar.data for scalar in scalars]))
        return joined([self[scalar] for scalar in scalars])
