"""A graph compiled once into a list of steps, for values, Jacobians and gradients at many points."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.language.expression import AFFINE, Expr, Variable, walk
from apsmodel.language.nodes import Elementwise
from apsmodel.language.opaque import Opaque
from apsmodel.language.vectorise import vectorise
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix

_LARGE = 2_000_000  # entries from which threads begin to pay

Tape = list[Any]  # the value of every node at one point

# Composed operators nest, and one that is used twice is run twice. Past this cost the graph is swept instead.
_COSTLY = 100
_SWEPT = object()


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


class Program:
    """The values and derivatives of some expressions, as functions of the flat unknown."""

    def __init__(self, outputs: Sequence[Expr], layout: Layout) -> None:
        self.layout = layout
        outputs = vectorise(outputs)
        self._nodes = walk(outputs)
        slot = {id(node): k for k, node in enumerate(self._nodes)}
        self._reads = [tuple(slot[id(arg)] for arg in node.args) for node in self._nodes]
        self.outputs = [slot[id(output)] for output in outputs]
        self._inputs = [(slot[id(v)], part, v.shape) for v, part in layout.slices.items() if id(v) in slot]
        self._steps = [
            (k, node.function.value if type(node) is Elementwise else node.evaluate, reads)
            for k, (node, reads) in enumerate(zip(self._nodes, self._reads, strict=True))
            if node.degree and reads
        ]
        self._data = [
            (k, node.evaluate, self._reads[k]) for k, node in enumerate(self._nodes) if not node.degree
        ]
        self._plans: dict[tuple[int, ...], list[int]] = {}
        self._pulls: dict[tuple[int, ...], list[tuple[Any, ...]]] = {}
        self.refresh()

    @cached_property
    def small(self) -> bool:
        """Whether all its work is on modest arrays. What the user's own code does is not known."""
        return not any(
            isinstance(node, Opaque) or (node.size > _LARGE and not sp.issparse(getattr(node, "data", None)))
            for node in self._nodes
        )

    def calls(self, x: Array) -> list[tuple[Opaque, list[Any]]]:
        """Each node that calls the user's code, with its arguments at x."""
        slots = [(k, node) for k, node in enumerate(self._nodes) if isinstance(node, Opaque)]
        tape = self.run(x) if slots else []
        return [(node, [tape[i] for i in self._reads[k]]) for k, node in slots]

    def refresh(self) -> None:
        """Work out again what does not depend on the unknown, after a `Parameter` has changed."""
        self._constants: Tape = [None] * len(self._nodes)
        for k, function, reads in self._data:
            self._constants[k] = function(*[self._constants[i] for i in reads]) if reads else function()
        self._fixed: dict[tuple[int, ...], tuple[list[Matrix], list[Matrix], list[int]]] = {}

    def run(self, x: Array) -> Tape:
        """Every node's value at x. Output i is ``tape[program.outputs[i]]``."""
        tape = self._constants.copy()
        for k, part, shape in self._inputs:
            tape[k] = x[part] if len(shape) == 1 else x[part].reshape(shape)[()]
        for k, function, reads in self._steps:
            if len(reads) == 1:
                tape[k] = function(tape[reads[0]])
            elif len(reads) == 2:
                tape[k] = function(tape[reads[0]], tape[reads[1]])
            else:
                tape[k] = function(*[tape[i] for i in reads])
        return tape

    def jacobians(self, tape: Tape, which: tuple[int, ...]) -> list[Matrix]:
        """The Jacobians of these outputs. An affine output's is the same object at every point."""
        if which not in self._fixed:
            self._fixed[which] = self._affine_jacobians(tape, which)
        structured, working, nonlinear = self._fixed[which]
        found = working.copy()
        for k in nonlinear:
            found[k] = self._pushed(tape, k, found)
        result = []
        for i in which:
            k = self.outputs[i]
            if structured[k] is _SWEPT:
                structured[k] = self._swept(tape, i)
            J = found[k] if structured[k] is None else structured[k]
            result.append(self._swept(tape, i) if J is _SWEPT else J)
        return result

    def _pushed(self, tape: Tape, k: int, found: Sequence[Matrix]) -> Matrix:
        """The Jacobian of node k, from those found for its arguments."""
        reads = self._reads[k]
        jacobians = [found[i] for i in reads]
        for J in jacobians:
            if J is _SWEPT:
                return J
        J = self._nodes[k].push([tape[i] for i in reads], tape[k], jacobians)
        return _SWEPT if type(J) is linear.Operator and J.cost > _COSTLY else J

    def _swept(self, tape: Tape, i: int) -> linear.Operator:
        """The Jacobian of output i as an operator whose products are one pass over the graph each."""
        output = self._nodes[self.outputs[i]]

        def forward(v: Array) -> Array:
            columns: list[Matrix] = [None] * len(tape)
            for k, part, _ in self._inputs:
                columns[k] = v[part, None]
            for k in self._plan((i,)):
                columns[k] = linear.dense(self._pushed(tape, k, columns))
            return columns[self.outputs[i]].ravel()

        def backward(u: Array) -> Array:
            return self.gradient(tape, {i: u.reshape(output.shape)})

        return linear.Operator((output.size, self.layout.size), forward, backward)

    def gradient(self, tape: Tape, cotangents: Mapping[int, Any]) -> Array:
        """The gradient of the sum, over outputs i, of ``sum(cotangents[i] * output)``."""
        adjoint: Tape = [None] * len(tape)
        for i, cotangent in cotangents.items():
            k = self.outputs[i]
            adjoint[k] = cotangent if adjoint[k] is None else adjoint[k] + cotangent
        which = tuple(cotangents)
        for k, pull, gather, targets in self._pulls.get(which) or self._backward(which):
            values = gather(tape)
            for position, i in targets:
                share = pull(values, tape[k], adjoint[k], position)
                adjoint[i] = share if adjoint[i] is None else adjoint[i] + share
        gradient = np.zeros(self.layout.size)
        for k, part, _ in self._inputs:
            if adjoint[k] is not None:
                gradient[part] = adjoint[k].ravel()
        return gradient

    def _backward(self, which: tuple[int, ...]) -> list[tuple[Any, ...]]:
        """The steps in reverse, each with a getter of its arguments, and those that depend on the unknown."""
        steps = self._pulls[which] = []
        for k in reversed(self._plan(which)):
            reads = self._reads[k]
            gather = itemgetter(*reads) if len(reads) > 1 else itemgetter(slice(reads[0], reads[0] + 1))
            targets = [(position, i) for position, i in enumerate(reads) if self._nodes[i].degree]
            steps.append((k, self._nodes[k].pull, gather, targets))
        return steps

    def _plan(self, which: tuple[int, ...]) -> list[int]:
        """The steps that these outputs depend on, in order."""
        if which not in self._plans:
            needed = {self.outputs[i] for i in which}
            for k, _, reads in reversed(self._steps):
                if k in needed:
                    needed.update(reads)
            self._plans[which] = [k for k, _, _ in self._steps if k in needed]
        return self._plans[which]

    def _affine_jacobians(
        self, tape: Tape, which: tuple[int, ...]
    ) -> tuple[list[Matrix], list[Matrix], list[int]]:
        """The fixed Jacobians, the same with the small ones dense for arithmetic, and the steps left."""
        n = self.layout.size
        structured: list[Matrix] = [None] * len(tape)
        for k, part, _ in self._inputs:
            structured[k] = linear.Selection(np.arange(part.start, part.stop), n)
        nonlinear = []
        for k in self._plan(which):
            if self._nodes[k].degree > AFFINE:
                nonlinear.append(k)
            else:
                structured[k] = self._pushed(tape, k, structured)
        working = structured.copy()
        for i in {i for k in nonlinear for i in self._reads[k]}:
            if n <= 100 and hasattr(working[i], "shape") and linear.is_small(working[i]):
                working[i] = linear.dense(working[i])
        return structured, working, nonlinear
