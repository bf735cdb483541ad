"""Atoms made from what the user wrote: a nest of convex functions, or their own function with its oracle."""

from __future__ import annotations

import contextlib
import itertools
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from apsmodel.atoms import Atom, Set
from apsmodel.errors import ModelError
from apsmodel.language.data import as_array
from apsmodel.language.expression import Expr, Parameter, Variable, evaluate, substitute, walk
from apsmodel.language.nodes import Concat, Mark, joined
from apsmodel.language.opaque import Declared, name_of, nearby
from apsmodel.language.program import Layout, Program
from apsmodel.linalg.linear import Array
from apsmodel.structure.curvature import Rules, local_matrix
from apsmodel.structure.parts import Assumptions

_INEXACT = 0.02  # the share of its move's cost that a prox may lose, since many are found by iterating


class _Nest:
    """A convex expression as a function of its leaves, which are laid end to end."""

    def __init__(self, root: Expr, rules: Rules) -> None:
        self.root, self.rules = root, rules
        self.argument = joined(rules.leaves)
        unknowns = [Variable(leaf.shape) for leaf in rules.leaves]
        outer = substitute([root], dict(zip(map(id, rules.leaves), unknowns, strict=True)))
        self.program = Program(outer, Layout(unknowns))
        self.live = any(
            isinstance(node, Parameter) or (isinstance(node, Atom) and node.current() is not node)
            for node in walk(outer)
        )

    def value(self, z: Array) -> Any:
        return self.program.run(z)[self.program.outputs[0]]

    def cvxpy(self, z: Any) -> Any:
        """The flat root, of the CVXPY vector z."""
        import cvxpy as cp

        ends = itertools.pairwise(np.cumsum([0] + [leaf.size for leaf in self.rules.leaves]))
        flat = {id(leaf): z[start:stop] for leaf, (start, stop) in zip(self.rules.leaves, ends, strict=True)}

        def of(arg: Expr) -> Any:
            return flat[id(arg)] if arg.degree else cp.Constant(np.ravel(evaluate([arg], {})[0]))

        for node in self.rules.inner:
            if rule := self.rules.outers.get(id(node)):
                result = rule.cvxpy(cp, *[of(arg).reshape(arg.shape, order="C") for arg in rule.operands])
            elif isinstance(node, Concat | Mark):
                result = cp.hstack([of(arg) for arg in node.args])
            else:
                zeros = [np.zeros(arg.shape) if arg.degree else evaluate([arg], {})[0] for arg in node.args]
                result = np.ravel(node.evaluate(*zeros)) + sum(
                    cp.Constant(local_matrix(node, i, Assumptions())) @ of(arg)
                    for i, arg in enumerate(node.args)
                    if arg.degree
                )
            flat[id(node)] = result.reshape((node.size,), order="C")
        return flat[id(self.root)]


class _Nested(Atom):
    def __init__(self, z: Any = None, *, nest: _Nest) -> None:
        self.nest = nest
        super().__init__(z)

    @classmethod
    def of(cls, root: Expr, rules: Rules) -> Self:
        """The atom for an expression that the rules have shown convex."""
        nest = _Nest(root, rules)
        return cls(z=nest.argument, nest=nest)

    def current(self) -> Self:
        self.nest.program.refresh()
        # What is remembered about an atom goes by its identity, which must not outlast a Parameter's value.
        return self.rebuilt(self.args) if self.nest.live else self

    def spell(self, args: Sequence[str], typeset: bool) -> str:
        return repr(self.nest.root)


class Composite(_Nested):
    """A scalar that is convex in its largest smooth subexpressions, and is no single atom."""

    def value(self, z: Array) -> float:
        return float(self.nest.value(z))

    def subgradient(self, z: Array) -> Array:
        program = self.nest.program
        return np.nan_to_num(program.gradient(program.run(z), {0: np.float64(1)}))

    def cvxpy(self, z: Any) -> Any:
        return self.nest.cvxpy(z).sum()


class Sublevel(_Nested, Set):
    """The set where a convex expression is at most zero."""

    def violation(self, z: Array) -> float:
        excess = max(float(np.max(self.nest.value(z))), 0.0)
        # Outside the domain of a barrier the excess gives no distance, and the size of z stands in for one.
        return excess if excess != np.inf else float(np.abs(z).max()) or 1.0

    def cvxpy(self, z: Any) -> Any:
        return [self.nest.cvxpy(z) <= 0]

    def multiplier(self, normal: Array, z: Array) -> Any:
        """The inequality's multiplier, from the set's normal at z: that of projecting back along it."""
        import cvxpy as cp

        shape, size = self.nest.root.shape, np.abs(normal).max()
        if not 0 < size < np.inf:
            return None if size else np.zeros(shape)[()]
        step, reach = cp.Variable(z.size), np.abs(z).max() or 1.0
        (inequality,) = self.cvxpy(z.ravel() + reach * step)
        projection = cp.Problem(cp.Minimize(cp.sum_squares(step - normal / size) / 2), [inequality])
        with contextlib.suppress(cp.SolverError), warnings.catch_warnings(action="ignore"):
            projection.solve(cp.CLARABEL)
        dual = inequality.dual_value
        return None if dual is None else (size * reach * np.reshape(dual, shape))[()]


class _Users(Atom):
    def __init__(self, z: Any = None, *, holder: Iterator[Declared]) -> None:
        self.declared = next(holder)  # an expression given directly would be taken for a Parameter
        super().__init__(z)

    @classmethod
    def of(cls, node: Declared) -> Self:
        """The atom for a user's block."""
        return cls(z=node.args[0] if len(node.args) == 1 else joined(node.args), holder=iter([node]))

    def _inputs(self, z: Array) -> list[Array]:
        args = self.declared.args
        cuts = np.cumsum([arg.size for arg in args])[:-1]
        return [
            part.reshape(arg.shape)[()] for part, arg in zip(np.split(z.ravel(), cuts), args, strict=True)
        ]

    def value(self, z: Array) -> float:
        return float(self.declared.evaluate(*self._inputs(z)))

    def spell(self, args: Sequence[str], typeset: bool) -> str:
        return repr(self.declared)


class UserProx(_Users):
    """A function with the user's own proximal map."""

    def prox(self, v: Array, gamma: Any) -> Array:
        assert self.declared.proximal_map is not None
        name = name_of(self.declared.function)
        result = as_array(
            self.declared.proximal_map(v.copy()[()], gamma), f"The result of the prox of {name}"
        )
        if result.size != v.size:
            raise ModelError(
                f"The prox of {name} returned shape {result.shape} for a point of shape {v.shape}."
            )
        return result.reshape(v.shape).copy()

    def check(self, z: Array, gamma: float) -> None:
        """Raise if some point beats the prox on its own subproblem, near z or at two other scales."""
        near = nearby(z, 0.1)
        value = self._check_at(near, gamma, (0.5, 2.0))
        mixed = np.where(np.arange(z.size) % 2, 1.0, -1.0).reshape(z.shape) * near
        self._check_at(10 * mixed, gamma, (2.0,))
        if 0 < abs(value) < np.inf:  # at this size, a move to zero costs about what the function does
            self._check_at(np.sqrt(gamma * abs(value) / np.sum(near**2)) * mixed, gamma, (2.0,))

    def _check_at(self, v: Array, gamma: float, factors: Sequence[float]) -> float:
        """h at the prox of v. Its rivals are zero, v, the answers for other steps, and moves like its own."""
        own = self.prox(v, gamma)
        value, move = self.value(own), float(np.sum((own - v) ** 2)) / (2 * gamma)
        rivals = [partial(self.prox, v, gamma * factor) for factor in factors] + [partial(np.zeros, v.shape)]
        for rival in (*rivals, *(partial(np.add, v, share * (own - v)) for share in (0.0, 0.8, 1.25))):
            try:
                point = np.asarray(rival())
                other, length = self.value(point), float(np.sum((point - v) ** 2)) / (2 * gamma)
            except Exception:  # neither function need work at a point or a step of our own choosing
                continue
            slack = _INEXACT * max(move, length) + 1e-6 * max(abs(value), abs(other))
            if value + move - (other + length) > slack:
                raise ModelError(
                    f"The prox given for {name_of(self.declared.function)} does not minimise h(z) + "
                    f"‖z - v‖² / (2 gamma) for the values that h returns: at gamma = {gamma:.3g}, its answer "
                    f"has {value + move:.4g}, and another point has {other + length:.4g}. Check that it has "
                    "the function's weight, as in a threshold of lam * gamma."
                )
        return value


class BlackBox(_Users):
    """A function known by its values and subgradients."""

    def subgradient(self, z: Array) -> Array:
        inputs = self._inputs(z)
        slopes = [self.declared.pull(inputs, None, np.float64(1), i) for i in range(len(inputs))]
        return np.concatenate(slopes, axis=None).reshape(z.shape)
