"""SymPy expressions as functions of a vector of unknowns."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any


def is_sympy(source: Any) -> bool:
    """Whether `source` is a SymPy expression or Matrix, or a list with one in it."""
    sympy = sys.modules.get("sympy")
    if sympy is None:
        return False
    items = source if isinstance(source, list | tuple) else [source]
    return any(isinstance(item, sympy.Basic | sympy.MatrixBase) for item in items)


def from_sympy(source: Any, symbols: Any) -> tuple[Callable[..., Any], int]:
    raise NotImplementedError
