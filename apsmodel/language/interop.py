"""Let ``A @ x`` reach the expression when A belongs to another library.

These classes turn their right operand into an array instead of returning NotImplemented, so Python never
asks the expression. Their products are wrapped to ask first. Any other operand takes the usual path.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any

_FORMATS = ("csr", "csc", "coo", "bsr", "dia", "dok", "lil")
_OPERATOR = ("__matmul__", "__mul__", "dot", "matvec")
_PRODUCTS = {
    "scipy.sparse": {f"{name}_array": ("__matmul__",) for name in _FORMATS}
    | {f"{name}_matrix": ("__matmul__", "__mul__") for name in _FORMATS},
    "scipy.sparse.linalg": {"LinearOperator": _OPERATOR},
    "pylops": {"LinearOperator": _OPERATOR},
    "pandas": {"DataFrame": ("__matmul__", "dot"), "Series": ("__matmul__", "dot")},
}


def adopt_libraries() -> None:
    """Wrap the products of each library that has been imported, once."""
    for library in [name for name in _PRODUCTS if name in sys.modules]:
        for name, methods in _PRODUCTS.pop(library, {}).items():
            owner = getattr(sys.modules[library], name, None)
            for method in methods if owner else ():
                setattr(owner, method, _asking_first(getattr(owner, method)))


def _asking_first(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def product(self: Any, *args: Any, **kwargs: Any) -> Any:
        if args and hasattr(type(args[0]), "rebuilt"):
            return args[0].__rmatmul__(self)
        return method(self, *args, **kwargs)

    return product
