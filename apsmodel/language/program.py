"""A graph compiled once into a list of steps, for values and derivatives at many points."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.language import hessians
from apsmodel.language.expression import AFFINE, Expr, Variable, walk
from apsmodel.language.nodes import Concat, Elementwise, MatMul
from apsmodel.language.opaque import Opaque
from apsmodel.language.vectorise import vectorise
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix

_LARGE = 2_000_000  # entries from which threads begin to pay

Tape = list[Any]  # the value of every node at one point

# Composed operators nest, and one that is used twice is run twice. Past this cost the graph is swept instead.
_COSTLY = 100
_SWEPT = object()
# A Hessian stays an operator when forming it takes more than both this many gradients and this much work.
_DEAR, _NOTICEABLE = 300, 3e7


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
        self._works: dict[tuple[int, ...], float] = {}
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
        return self._jacobians(tape, self._slots(which))

    def _slots(self, which: Iterable[int]) -> tuple[int, ...]:
        return tuple([self.outputs[i] for i in which])

    def _jacobians(self, tape: Tape, slots: tuple[int, ...]) -> list[Matrix]:
        if slots not in self._fixed:
            self._fixed[slots] = self._affine_jacobians(tape, slots)
        structured, working, nonlinear = self._fixed[slots]
        found = working.copy()
        for k in nonlinear:
            found[k] = self._pushed(tape, k, found)
        result = []
        for k in slots:
            if structured[k] is _SWEPT:
                structured[k] = self._swept(tape, k)
            J = found[k] if structured[k] is None else structured[k]
            result.append(self._swept(tape, k) if J is _SWEPT else J)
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

    def _swept(self, tape: Tape, k: int) -> linear.Operator:
        """The Jacobian of node k as an operator whose products are one pass over the graph each."""
        sweep = _Sweep(self, tape, (k,))
        shape = (self._nodes[k].size, self.layout.size)
        return linear.Operator(shape, lambda v: sweep.forward(v)[k], lambda u: sweep.backward({k: u}))

    def gradient(self, tape: Tape, cotangents: Mapping[int, Any]) -> Array:
        """The gradient of the sum, over outputs i, of ``sum(cotangents[i] * output)``."""
        return self._gathered(self._adjoints(tape, cotangents))

    @cached_property
    def exact(self) -> bool:
        """Whether every node has second derivatives. Those of a node that has none count as zero."""
        return all(self._nodes[k].bend_known for k, _, _ in self._steps)

    def hessian(self, tape: Tape, cotangents: Mapping[int, Any]) -> Matrix:
        """The Hessian of the sum that `gradient` takes: dense, CSR, or an operator if forming it is dear."""
        slots, n = self._slots(cotangents), self.layout.size
        if self._dear(self._works.get(slots, 0.0), slots):
            return self.hessian_product(tape, cotangents)
        terms = self._terms(tape, cotangents)
        if slots not in self._works:
            self._works[slots] = hessians.work(terms, n)
        if not self._dear(self._works[slots], slots):
            return hessians.total(terms, n)
        return self.hessian_product(tape, cotangents)

    def hessian_product(self, tape: Tape, cotangents: Mapping[int, Any]) -> linear.Operator:
        """That Hessian as an operator. A product is one pass forward over the graph, and one back."""
        blocks = self._blocks(tape, cotangents)
        sweep = _Sweep(self, tape, tuple(sorted({k for i, j, _, _ in blocks for k in (i, j)})))

        def product(v: Array) -> Array:
            changes, seeds = sweep.forward(v), {}
            for i, j, block, mirrored in blocks:
                _accumulate(seeds, i, block @ changes[j])
                if mirrored:
                    _accumulate(seeds, j, linear.rmatvec(block, changes[i]))
            return sweep.backward(seeds)

        return linear.Operator((self.layout.size,) * 2, product, product)

    def hessian_cost(self, tape: Tape, cotangents: Mapping[int, Any]) -> float:
        """The work of forming that Hessian, in gradients. It is inf where `hessian` gives an operator.

        It is counted once for each set of outputs. A product with the Hessian costs about two gradients.
        """
        slots = self._slots(cotangents)
        if slots not in self._works:
            self._works[slots] = hessians.work(self._terms(tape, cotangents), self.layout.size)
        work = self._works[slots]
        return np.inf if self._dear(work, slots) else 2 + work / self._gradient_work(slots)

    def _dear(self, work: float, slots: tuple[int, ...]) -> bool:
        return work > _NOTICEABLE and work > _DEAR * self._gradient_work(slots)

    def _gradient_work(self, slots: tuple[int, ...]) -> float:
        """The work of one gradient, in passes over one entry of an array."""
        work = float(hessians.CALL)
        for k in self._plan(slots):
            node = self._nodes[k]
            work += hessians.CALL + node.size
            for i in self._reads[k]:
                data = self._constants[i]
                work += data.nnz if sp.issparse(data) else self._nodes[i].size
        return work

    def _blocks(self, tape: Tape, cotangents: Mapping[int, Any]) -> list[tuple[int, int, Matrix, bool]]:
        """Each node's blocks: the slots of two arguments, the block, and whether it is mirrored."""
        adjoint, blocks = self._adjoints(tape, cotangents), []
        for k in self._plan(self._slots(cotangents)):
            node, reads = self._nodes[k], self._reads[k]
            if node.degree > AFFINE and type(node).bend is not Expr.bend:
                for (i, j), block in node.bend([tape[i] for i in reads], tape[k], adjoint[k]).items():
                    blocks.append((reads[i], reads[j], block, i != j))
        return blocks

    def _terms(self, tape: Tape, cotangents: Mapping[int, Any]) -> list[hessians.Term]:
        blocks = self._blocks(tape, cotangents)
        slots = tuple(sorted({k for i, j, _, _ in blocks for k in (i, j)}))
        found = dict(zip(slots, self._jacobians(tape, slots), strict=True))
        if self.layout.size <= hessians.FEW:
            found = {k: linear.dense(J) if type(J) is linear.Operator else J for k, J in found.items()}
        return hessians.merged([hessians.Term(found[i], B, found[j], both) for i, j, B, both in blocks])

    def _adjoints(self, tape: Tape, cotangents: Mapping[int, Any]) -> Tape:
        """The gradient of that sum in every node."""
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
        return adjoint

    def _gathered(self, adjoint: Tape) -> Array:
        gradient = np.zeros(self.layout.size)
        for k, part, _ in self._inputs:
            if adjoint[k] is not None:
                gradient[part] = adjoint[k].ravel()
        return gradient

    def _backward(self, which: tuple[int, ...]) -> list[tuple[Any, ...]]:
        """The steps in reverse, each with a getter of its arguments, and those that depend on the unknown."""
        steps = self._pulls[which] = []
        for k in reversed(self._plan(self._slots(which))):
            reads = self._reads[k]
            gather = itemgetter(*reads) if len(reads) > 1 else itemgetter(slice(reads[0], reads[0] + 1))
            targets = [(position, i) for position, i in enumerate(reads) if self._nodes[i].degree]
            steps.append((k, self._nodes[k].pull, gather, targets))
        return steps

    def _plan(self, slots: tuple[int, ...]) -> list[int]:
        """The steps that these nodes depend on, in order."""
        if slots not in self._plans:
            needed = set(slots)
            for k, _, reads in reversed(self._steps):
                if k in needed:
                    needed.update(reads)
            self._plans[slots] = [k for k, _, _ in self._steps if k in needed]
        return self._plans[slots]

    def _affine_jacobians(
        self, tape: Tape, slots: tuple[int, ...]
    ) -> tuple[list[Matrix], list[Matrix], list[int]]:
        """The fixed Jacobians, the same with the small ones dense for arithmetic, and the steps left."""
        n = self.layout.size
        structured: list[Matrix] = [None] * len(tape)
        for k, part, _ in self._inputs:
            structured[k] = linear.Selection(np.arange(part.start, part.stop), n)
        nonlinear = []
        for k in self._plan(slots):
            if self._nodes[k].degree > AFFINE:
                nonlinear.append(k)
            else:
                structured[k] = self._pushed(tape, k, structured)
        working = structured.copy()
        for i in {i for k in nonlinear for i in self._reads[k]}:
            if n <= hessians.FEW and hasattr(working[i], "shape") and linear.is_small(working[i]):
                working[i] = linear.dense(working[i])
        return structured, working, nonlinear


class _Sweep:
    """The part of a graph under some nodes, linearised at one point. It passes flat vectors up and down."""

    def __init__(self, program: Program, tape: Tape, slots: tuple[int, ...]) -> None:
        self.program, self.links = program, []
        for k in program._plan(slots):
            node, reads = program._nodes[k], program._reads[k]
            values = [tape[i] for i in reads]
            for position, i in enumerate(reads):
                if program._nodes[i].degree:
                    self.links.append((k, i, _local(node, values, tape[k], position)))

    def forward(self, v: Array) -> dict[int, Array]:
        """How each node changes as the unknown moves by v."""
        changes = {k: v[part] for k, part, _ in self.program._inputs}
        for k, i, J in self.links:
            _accumulate(changes, k, J @ changes[i])
        return changes

    def backward(self, seeds: dict[int, Array]) -> Array:
        """The gradient of the sum of these nodes, each weighted by its seed."""
        for k, i, J in reversed(self.links):
            _accumulate(seeds, i, linear.rmatvec(J, seeds[k]))
        gradient = np.zeros(self.program.layout.size)
        for k, part, _ in self.program._inputs:
            gradient[part] = seeds.get(k, 0.0)
        return gradient


def _local(node: Expr, values: Sequence[Any], out: Any, i: int) -> Matrix:
    """The Jacobian of a node in its own argument i."""
    size = node.args[i].size
    if type(node) is Concat:
        part = slice(node.starts[i], node.starts[i + 1])

        def placed(v: Array) -> Array:
            whole = np.zeros(node.size)
            whole[part] = v
            return whole

        return linear.Operator((node.size, size), placed, itemgetter(part))
    if type(node) is MatMul:
        shape = node.args[i].shape

        def forward(v: Array) -> Array:
            return node.evaluate(
                *((values[0], v.reshape(shape)) if i else (v.reshape(shape), values[1]))
            ).ravel()

        return linear.Operator(
            (node.size, size), forward, lambda u: node.pull(values, out, u.reshape(node.shape), i).ravel()
        )
    identity = linear.Selection(np.arange(size), size)
    return node.push(values, out, [identity if j == i else None for j in range(len(values))])


def _accumulate(sums: dict[int, Array], k: int, share: Array) -> None:
    sums[k] = sums[k] + share if k in sums else share
