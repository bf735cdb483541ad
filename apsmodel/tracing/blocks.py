"""Blocks: the user's word on how a function or expression is to be treated."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from apsmodel.errors import ModelError
from apsmodel.language.expression import NONSMOOTH, Expr, OnlyVariable, substitute, walk
from apsmodel.language.nodes import Mark, as_expr, holds_expressions, reshaped
from apsmodel.language.opaque import Declared, Opaque, name_of
from apsmodel.language.vectorise import vectorise
from apsmodel.tracing.checks import check_derivative
from apsmodel.tracing.symbolic import Formula, from_sympy, is_sympy, shared_symbols
from apsmodel.tracing.tracer import Tracer


class Block(Expr):
    """A function applied to expressions, or a marked expression. It waits until the start is known.

    Attributes
    ----------
    function : callable or None
        The user's function. None when the block marks an expression, which is then its one argument.
    unknowns : int or None
        The size of the variable, where the block itself tells it.
    """

    pending, degree = True, NONSMOOTH
    needs_real = True  # `resolve` is given real arguments, and a function of them with a real result
    any_result = False  # whether the user's function may have a complex result
    unknowns: int | None = None
    name: str | None = None

    def __init__(self, source: Any, symbols: Any = None, **companions: Callable[..., Any] | None) -> None:
        block = type(self).__name__
        self.function: Any = None
        if is_sympy(source):
            self.function, self.unknowns = from_sympy(source, symbols)
        elif symbols is not None:
            raise ModelError(f"{block} takes symbols= only with a SymPy expression.")
        elif callable(source) and not isinstance(source, Expr):
            self.function = source
        elif not holds_expressions(source):
            raise ModelError(
                f"{block} takes a function, an expression or a SymPy expression, and got a value of type "
                f"{type(source).__name__}. Pass the function itself: {block}(f), not {block}(f(x0))."
            )
        self.args = (OnlyVariable() if self.function is not None else as_expr(source),)
        for name, companion in companions.items():
            if companion is not None and not callable(companion):
                raise ModelError(f"{block}'s {name} must be a function, and got {type(companion).__name__}.")
            if companion is not None and self.function is None and name != "prox":
                raise ModelError(f"{block} takes {name}= only with a function: an expression has its own.")

    def __call__(self, *inputs: Any) -> Any:
        """Apply the block's function to these expressions, in place of the problem's only variable."""
        if self.function is None:
            raise ModelError(
                f"This {type(self).__name__} holds an expression, which already has its variables."
            )
        if not holds_expressions(inputs):
            return self.function(*inputs)
        return self.rebuilt([as_expr(item) for item in inputs])

    def resolve(self, args: Sequence[Expr], tracer: Tracer) -> Expr:
        """The block as a node of the graph, now that its arguments have shapes and values."""
        raise NotImplementedError

    def _smooth(self, role: str, derivative: Any, args: Sequence[Expr], tracer: Tracer) -> Expr:
        if self.function is None:
            return Mark(args[0], role)
        if derivative is None:
            return self._marked(tracer.apply(self.function, args, lambda e: vectorise([e])[0]), role, args)
        start = tracer.values(args)
        result = tracer.first_call(self.function, args)
        shape = () if role == "smooth" and result.size == 1 else result.shape
        node = Opaque(self.function, args, start, shape, derivative, limits=tracer.limits_of(args))
        tracer.keep(node, start, result)
        if role == "smooth":
            _scalar(node, "Smooth")
        check_derivative(node, start)
        return self._marked(node, role, args)

    def _marked(self, node: Expr, role: str, args: Sequence[Expr]) -> Expr:
        return self._named(Mark(node, role, self.function, args))

    def _named(self, node: Any) -> Expr:
        """The node, which takes the block's name if it holds the block's function."""
        if getattr(node, "function", None) is self.function:
            node.name = self.name
        return node


def align_symbols(roots: Sequence[Expr]) -> list[Expr]:
    """The roots, with every SymPy block over the problem's only variable reading it in one order.

    That is the order of a block's `symbols`, or else the natural order of all the blocks' symbols.
    """
    blocks: list[Any] = [
        node
        for node in walk([root for root in roots if root.pending])
        if isinstance(node, Block)
        and isinstance(node.function, Formula)
        and type(node.args[0]) is OnlyVariable
    ]
    if len(blocks) < 2:
        return list(roots)
    symbols = shared_symbols([block.function for block in blocks])
    twins: dict[int, Any] = {id(block): block.rebuilt(block.args) for block in blocks}
    for twin in twins.values():
        twin.function, twin.unknowns = twin.function.over(symbols), len(symbols)
    return substitute(roots, twins)


def _scalar(node: Expr, block: str) -> Expr:
    if node.size != 1:
        raise ModelError(
            f"{block} needs a scalar, and {node} has shape {node.shape}. Sum it, or put a vector in an atom, "
            "as in SumSquares(Residual(c))."
        )
    return reshaped(node, ())


class Residual(Block):
    """Treat `c` as a smooth map, to be linearised inside the atom around it.

    Parameters
    ----------
    c : callable, expression, or SymPy expression, list or Matrix
        The map. A function applies to the problem's only variable, and ``Residual(c)(u, v)`` applies it
        to other expressions.
    jac : callable, optional
        Its Jacobian, one row a result: dense, sparse or a ``LinearOperator``. For several arguments, one
        matrix over all their entries or a tuple with one each. By default `c` is traced, or failing that
        differentiated by finite differences.
    symbols : sequence of SymPy symbols, optional
        The order of the unknowns. The default is natural order, x2 before x10.
    """

    any_result = True

    def __init__(self, c: Any, jac: Callable[..., Any] | None = None, symbols: Any = None) -> None:
        super().__init__(c, symbols, jac=jac)
        self.jac = jac

    def resolve(self, args: Sequence[Expr], tracer: Tracer) -> Expr:
        return self._smooth("residual", self.jac, args, tracer)


class Smooth(Block):
    """Treat `g` as one smooth scalar term, linearised whole.

    Parameters
    ----------
    g : callable, expression or SymPy expression
        The term.
    grad : callable, optional
        Its gradient. By default `g` is traced, or failing that differentiated by finite differences.
    symbols : sequence of SymPy symbols, optional
        The order of the unknowns. The default is natural order, x2 before x10.
    """

    def __init__(self, g: Any, grad: Callable[..., Any] | None = None, symbols: Any = None) -> None:
        super().__init__(g, symbols, grad=grad)
        self.grad = grad

    def resolve(self, args: Sequence[Expr], tracer: Tracer) -> Expr:
        return _scalar(self._smooth("smooth", self.grad, args, tracer), "Smooth")


class Prox(Block):
    """Keep `h` exact in every subproblem.

    Parameters
    ----------
    h : atom, expression, callable or PyProximal operator
        The term.
    prox : callable, optional
        ``prox(v, gamma)``, the minimiser over z of h(z) + ‖z - v‖² / (2 gamma). It must hold for every
        gamma. Without it, a function is traced to find its structure.
    """

    def __init__(self, h: Any, prox: Callable[..., Any] | None = None) -> None:
        if prox is None and not isinstance(h, Expr | type) and callable(h) and hasattr(h, "prox"):
            operator = _FlatOperator(h)
            h, prox = operator, operator.prox
        elif prox is not None and isinstance(h, Expr):
            if not h.pending:
                raise ModelError("Prox takes prox= with a function, or with an atom that has no argument.")
            h = h.value
        super().__init__(h, prox=prox)
        self.proximal_map = prox

    def resolve(self, args: Sequence[Expr], tracer: Tracer) -> Expr:
        if self.function is None:
            return _scalar(Mark(args[0], "prox"), "Prox")
        if self.proximal_map is not None:
            if len(args) > 1:
                raise ModelError(
                    "A Prox with its own prox takes one argument. Join them with np.concatenate."
                )
            return _declared(self, args, tracer, prox=self.proximal_map)
        node = tracer.apply(self.function, args)
        if hidden := [inner for inner in walk([node]) if isinstance(inner, Opaque) and inner.reason]:
            raise ModelError(
                f"Prox cannot keep {name_of(self.function)} exact, because it could not be traced "
                f"({hidden[0].reason}). Give its proximal map as Prox(h, prox=...), or a subgradient as "
                "WeaklyConvex(h, subgradient)."
            )
        return _scalar(self._marked(node, "prox", args), "Prox")


class _FlatOperator:
    """A PyProximal operator: it works on flat vectors, and a set's value is whether the point is inside."""

    def __init__(self, operator: Any) -> None:
        self.operator, self.__name__ = operator, type(operator).__name__

    def __call__(self, z: Any) -> float:
        flat = np.ravel(z)
        value = self.operator(flat.copy())
        if not isinstance(value, bool | np.bool_):
            return value
        return (
            0.0
            if value or np.allclose(self.prox(flat, 1.0), flat, rtol=1e-6, atol=1e-7 * np.abs(flat).max())
            else np.inf
        )

    def prox(self, v: Any, gamma: float) -> Any:
        return np.reshape(self.operator.prox(np.ravel(v).copy(), gamma), np.shape(v))


class WeaklyConvex(Block):
    """A black box: a weakly convex function known by its values and subgradients.

    Parameters
    ----------
    f : callable
        The function, which returns a scalar.
    subgradient : callable
        One subgradient of `f` at its argument.
    """

    def __init__(self, f: Callable[..., Any], subgradient: Callable[..., Any]) -> None:
        if subgradient is None:
            raise ModelError("WeaklyConvex needs a subgradient function as its second argument.")
        super().__init__(f, subgradient=subgradient)
        self.subgradient = subgradient

    def resolve(self, args: Sequence[Expr], tracer: Tracer) -> Expr:
        return _declared(self, args, tracer, subgradient=self.subgradient)


def _declared(block: Block, args: Sequence[Expr], tracer: Tracer, **companion: Any) -> Expr:
    start = tracer.values(args)
    result = tracer.first_call(block.function, args)
    if result.size != 1:
        raise ModelError(
            f"{type(block).__name__} needs a scalar, and {name_of(block.function)} returns shape "
            f"{result.shape}."
        )
    limits = tracer.limits_of(args) if "subgradient" in companion else ()
    node = tracer.keep(Declared(block.function, args, start, limits=limits, **companion), start, result)
    if node.derivative is not None:
        check_derivative(node, start)
    return block._named(node)


class Plain(Block):
    """A plain function given as the objective. Its structure is found by tracing."""

    def resolve(self, args: Sequence[Expr], tracer: Tracer) -> Expr:
        return self._named(tracer.apply(self.function, args))
