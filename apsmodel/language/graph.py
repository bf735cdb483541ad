"""A graph compiled once into a list of steps, with equal subexpressions computed once."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from apsmodel.language.expression import Constant, Expr, Variable, walk
from apsmodel.language.nodes import Combination, Concat, Elementwise, Mark, MatMul, Reduction, Reshape, Take
from apsmodel.linalg.linear import Array

Tape = list[Any]  # the value of every node at one point
Slots = tuple[int, ...]  # positions on the tape

_COMPARED = 100_000  # the most entries in data that is recognised by its numbers, and not by its address


class Layout:
    """Where each variable's entries lie in the flat unknown."""

    def __init__(self, variables: Iterable[Variable]) -> None:
        self.slices: dict[Variable, slice] = {}
        self.size = 0
        for variable in variables:
            self.slices[variable] = slice(self.size, self.size + variable.size)
            self.size += variable.size

    def split(self, x: Array) -> dict[Variable, Any]:
        """Each variable's value, in its own shape."""
        return {variable: x[part].reshape(variable.shape)[()] for variable, part in self.slices.items()}


class Graph:
    """The nodes under some expressions, arguments first.

    Attributes
    ----------
    reads : list
        For each node, the slots of its arguments.
    inputs : list
        For each variable that is used, its slot, its part of the flat unknown, and its shape.
    outputs : list
        The slots of the expressions.
    """

    def __init__(self, outputs: Sequence[Expr], layout: Layout) -> None:
        self.layout = layout
        self.nodes: list[Any] = []
        self.reads: list[Slots] = []
        slot: dict[Expr, int] = {}
        known: dict[object, int] = {}
        for node in walk(outputs):
            reads = tuple([slot[arg] for arg in node.args])
            if type(node) is Mark:
                slot[node] = reads[0]
                continue
            slot[node] = known.setdefault((_operation(node), reads), len(self.nodes))
            if slot[node] == len(self.nodes):
                self.nodes.append(node)
                self.reads.append(reads)
        self.outputs = [slot[output] for output in outputs]
        self.inputs = [(slot[v], part, v.shape) for v, part in layout.slices.items() if v in slot]
        self._steps = {
            k: (k, node.function.value if type(node) is Elementwise else node.evaluate, reads)
            for k, (node, reads) in enumerate(zip(self.nodes, self.reads, strict=True))
            if node.degree and reads
        }
        self._data = [
            (k, node.evaluate, self.reads[k]) for k, node in enumerate(self.nodes) if not node.degree
        ]
        self._plans: dict[Slots, list[int]] = {}
        self._pulls: dict[Slots, list[tuple[Any, ...]]] = {}
        self.refresh()

    def refresh(self) -> None:
        """Work out again what does not depend on the unknown, after a `Parameter` has changed."""
        self.constants: Tape = [None] * len(self.nodes)
        self._swept: tuple[Tape, Slots, list[Any], Tape] | None = None
        for k, function, reads in self._data:
            self.constants[k] = function(*[self.constants[i] for i in reads]) if reads else function()

    def run(self, x: Array, plan: Sequence[int] | None = None) -> Tape:
        """Every node's value at x, or those of a `plan`. Output i is ``tape[program.outputs[i]]``."""
        tape = self.constants.copy()
        for k, part, shape in self.inputs:
            tape[k] = x[part] if len(shape) == 1 else x[part].reshape(shape)[()]
        for k, function, reads in (
            self._steps.values() if plan is None else map(self._steps.__getitem__, plan)
        ):
            if len(reads) == 1:
                tape[k] = function(tape[reads[0]])
            elif len(reads) == 2:
                tape[k] = function(tape[reads[0]], tape[reads[1]])
            else:
                tape[k] = function(*[tape[i] for i in reads])
        return tape

    def slots(self, which: Iterable[int]) -> Slots:
        """Where these outputs lie."""
        return tuple([self.outputs[i] for i in which])

    def plan(self, slots: Slots) -> list[int]:
        """The steps that these nodes depend on, in order."""
        if slots not in self._plans:
            needed = set(slots)
            for k, _, reads in reversed(self._steps.values()):
                if k in needed:
                    needed.update(reads)
            self._plans[slots] = [k for k in self._steps if k in needed]
        return self._plans[slots]

    def adjoints(self, tape: Tape, slots: Slots, cotangents: Iterable[Any]) -> Tape:
        """The gradient, in every node, of the sum over these nodes of ``sum(cotangent * node)``.

        The last answer is kept, since a Hessian starts from the same pass as its gradient.
        """
        seeds, last = list(cotangents), self._swept
        if last and last[0] is tape and last[1] == slots and all(map(np.array_equal, last[2], seeds)):
            return last[3]
        adjoint: Tape = [None] * len(tape)
        for k, cotangent in zip(slots, seeds, strict=True):
            adjoint[k] = cotangent if adjoint[k] is None else adjoint[k] + cotangent
        for k, pull, gather, targets in self._pulls.get(slots) or self._backward(slots):
            values = gather(tape)
            for position, i in targets:
                share = pull(values, tape[k], adjoint[k], position)
                adjoint[i] = share if adjoint[i] is None else adjoint[i] + share
        self._swept = tape, slots, seeds, adjoint
        return adjoint

    def flattened(self, tape: Tape) -> Array:
        """What a tape holds for the variables, as one flat vector. It is zero where the tape has nothing."""
        flat = np.zeros(self.layout.size)
        for k, part, _ in self.inputs:
            if tape[k] is not None:
                flat[part] = tape[k].ravel()
        return flat

    def _backward(self, slots: Slots) -> list[tuple[Any, ...]]:
        """The steps in reverse, each with a getter of its arguments, and those that depend on the unknown."""
        steps = []
        for k in reversed(self.plan(slots)):
            reads = self.reads[k]
            gather = itemgetter(*reads) if len(reads) > 1 else itemgetter(slice(reads[0], reads[0] + 1))
            targets = [(position, i) for position, i in enumerate(reads) if self.nodes[i].degree]
            steps.append((k, self.nodes[k].pull, gather, targets))
        self._pulls[slots] = steps
        return steps


def _operation(node: Any) -> object:
    """What two nodes with the same arguments must share to have the same value."""
    kind = type(node)
    if kind is Elementwise:
        return node.function
    if kind is Combination:
        return kind, node.coefficients, node.offset
    if kind is Constant:
        return kind, _identity(node.data)
    if kind is Take:
        return kind, _identity(node.index)
    if kind in (Reshape, Concat, MatMul):
        return kind, node.shape, getattr(node, "gathers", None)
    return (kind, node.axes) if isinstance(node, Reduction) else id(node)


def _identity(data: Any) -> Hashable:
    if not isinstance(data, np.ndarray | np.generic):
        return id(data)
    content = data.tobytes() if data.size <= _COMPARED else (data.ctypes.data, data.strides)  # type: ignore[union-attr]
    return data.shape, data.dtype, content
