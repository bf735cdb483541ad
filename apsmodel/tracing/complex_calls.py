"""Present a function of complex arrays, or with a complex result, as one from real arrays to real arrays."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.errors import ModelError
from apsmodel.language.complexes import Complex, VariableParts, from_parts, parts_of, to_parts
from apsmodel.language.data import ComplexError, as_numbers, is_operator, operator_product
from apsmodel.language.expression import Expr, evaluate, is_complex
from apsmodel.language.nodes import as_expr, holds_expressions
from apsmodel.linalg.linear import Array, Matrix, Operator

Function = Callable[..., Any]
_TIMES_I = np.array([[0.0, -1], [1, 0]])


def on_parts(function: Function, inputs: Sequence[bool], result: bool, role: str = "function") -> Function:
    """The function of parts in place of the arguments that `inputs` marks as complex.

    `result` says whether the value is complex. It is a partial, which pickles, and which tracing can open.
    """
    return functools.partial(_OnParts(function, tuple(inputs), result, role), function)


class _OnParts:
    def __init__(self, function: Function, inputs: tuple[bool, ...], result: bool, role: str) -> None:
        self.__name__ = getattr(getattr(function, "func", function), "__name__", type(function).__name__)
        self.inputs, self.result, self.role = inputs, result, role

    def __call__(self, function: Function, *values: Any) -> Any:
        args = [
            _raised(value) if marked else value for value, marked in zip(values, self.inputs, strict=False)
        ]
        found = function(*args, *values[len(args) :])
        if self.role in ("jac", "grad", "subgradient"):
            return self._derivative(found, [np.size(arg) for arg in args])
        if found is None or not (self.result or self.role == "proximal_map"):
            return found
        return parts_of(found) if holds_expressions(found) else to_parts(as_numbers(found, "A result"))

    def _derivative(self, found: Any, sizes: list[int]) -> Any:
        if len(sizes) > 1 and not isinstance(found, tuple):
            found = tuple(np.split(as_numbers(found), np.cumsum(sizes)[:-1], -1))
        blocks = []
        for J, size, complex_input in zip(found if sizes[1:] else [found], sizes, self.inputs, strict=True):
            if not (sp.issparse(J) or is_operator(J)):
                J = as_numbers(J, "The derivative")
                if J.size % size:
                    raise ModelError(f"A derivative has shape {J.shape}, for {size} unknowns.")
                J = J if J.ndim == 2 and self.role == "jac" else J.reshape(-1, size)
            blocks.append(_real_jacobian(J if self.role == "jac" else J.conj(), complex_input, self.result))
        return tuple(blocks) if sizes[1:] else blocks[0]


def _raised(parts: Any) -> Any:
    if not holds_expressions(parts):
        return from_parts(parts)
    parts = as_expr(parts)
    return parts.written if isinstance(parts, VariableParts) else Complex.of_parts(parts)


def _real_jacobian(J: Any, complex_input: bool, complex_result: bool) -> Matrix:
    """The matrix of v -> J v on parts, which for a real result is Re(J v)."""
    rows, columns = 1 + complex_result, 1 + complex_input
    if not is_operator(J):
        kron: Any = sp.kron if sp.issparse(J) else np.kron
        return kron(J.real, np.eye(rows, columns)) + kron(J.imag, _TIMES_I[:rows, :columns])

    def product(method: str, complex_in: bool, complex_out: bool, v: Array) -> Array:
        v = from_parts(v.reshape(-1, 2)) if complex_in else v
        found = operator_product(J, method, "The Jacobian", v, as_numbers)
        return to_parts(found).ravel() if complex_out else found.real

    return Operator(
        (rows * J.shape[0], columns * J.shape[1]),
        functools.partial(product, "matvec", complex_input, complex_result),
        functools.partial(product, "rmatvec", complex_result, complex_input),
    )


def resolved(block: Any, args: Sequence[Expr], tracer: Any) -> Expr:
    """``block.resolve``, where the arguments or, for a block that allows it, the result may be complex."""
    if not getattr(block, "needs_real", False):
        return block.resolve(args, tracer)
    inputs = tuple(arg.is_complex for arg in args)
    lowered = [parts_of(arg) if arg.is_complex else arg for arg in args]
    if block.function is None:
        if inputs[0] and not block.any_result:
            raise ComplexError.of(f"The argument of {type(block).__name__}, {args[0]},")
        return Complex.of_parts(block.resolve(lowered, tracer)) if inputs[0] else block.resolve(args, tracer)
    try:
        return _twin(block, inputs, False).resolve(lowered, tracer)
    except ComplexError:
        if not (block.any_result and is_complex(block.function(*map(np.copy, evaluate(args, tracer.start))))):
            raise
    return Complex.of_parts(_twin(block, inputs, True).resolve(lowered, tracer))


def _twin(block: Any, inputs: tuple[bool, ...], result: bool) -> Any:
    """The block over parts. It is kept, so that its function has one identity from trace to trace."""
    if not (any(inputs) or result):
        return block
    twins = vars(block).setdefault("_twins", [])
    for function, signature, twin in twins:
        if function is block.function and signature == (inputs, result):
            return twin
    twin = block.rebuilt(block.args)
    for role in ("function", "jac", "grad", "subgradient", "proximal_map"):
        if (function := getattr(block, role, None)) is not None:
            setattr(twin, role, on_parts(function, inputs, result, role))
    twins.append((block.function, (inputs, result), twin))
    return twin
