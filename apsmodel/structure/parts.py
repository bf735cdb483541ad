"""The pieces that classification produces, and its record of what it assumed about Parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from apsmodel.atoms import Atom
from apsmodel.language.expression import AFFINE, Constant, Expr, Parameter, evaluate, walk
from apsmodel.linalg.linear import Array


@dataclass(frozen=True)
class Part:
    """``weight * factor * atom``, where the atom's argument is smooth.

    Attributes
    ----------
    source : expression
        What the user wrote, for messages.
    factor : expression or None
        A scalar that depends on Parameters. The product with `weight` is not negative.
    role : {"term", "exact", "smooth", "penalty", "kink"}
        "exact" and "smooth" are the user's word, through `Prox` and `Smooth`. "penalty" stands for a
        nonlinear constraint, and the solver finds its weight. "kink" stands for one inside another map.
    constraint : int, tuple of int or None
        Which of the user's constraints it came from. Several lie along the first axis of its multiplier.
    report : callable or None
        Turns the part's multiplier and argument into that constraint's multiplier.
    """

    atom: Atom
    source: Expr
    weight: float = 1.0
    factor: Expr | None = None
    role: str = "term"
    constraint: int | tuple[int, ...] | None = None
    report: Callable[[Array, Array], Any] | None = None

    @property
    def argument(self) -> Expr:
        """What the atom is applied to."""
        return self.atom.args[0]

    @property
    def affine(self) -> bool:
        """Whether the argument is affine, so that linearising it changes nothing."""
        return self.argument.degree <= AFFINE

    @property
    def differentiable(self) -> bool:
        """Whether a prox-gradient model linearises the whole part."""
        return self.atom.smooth and self.role != "exact"


def has_parameter(node: Expr) -> bool:
    """Whether the value of a constant expression can change between solves."""
    return type(node) is not Constant and any(
        isinstance(n, Parameter) or (isinstance(n, Atom) and n.current() is not n) for n in walk([node])
    )


class Assumptions:
    """The values, or only the signs, that classification read from Parameters."""

    def __init__(self) -> None:
        self._read: list[tuple[Expr, Callable[[Any], Any], Any]] = []

    def value(self, node: Expr) -> Any:
        """The value of a constant expression."""
        return self._note(node, np.asarray) if has_parameter(node) else evaluate([node], {})[0]

    def negative(self, node: Expr) -> bool:
        """Whether a constant scalar is below zero."""
        return bool(self._note(node, _below_zero))

    def hold(self) -> bool:
        """Whether the classification still stands."""
        return all(np.array_equal(view(evaluate([node], {})[0]), seen) for node, view, seen in self._read)

    def _note(self, node: Expr, view: Callable[[Any], Any]) -> Any:
        seen = view(evaluate([node], {})[0])
        self._read.append((node, view, seen))
        return seen


def _below_zero(value: Any) -> Any:
    return value < 0
