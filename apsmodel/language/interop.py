"""Let ``A @ x`` reach the expression when A belongs to another library.

These classes turn their right operand into an array instead of returning NotImplemented, so Python never
asks the expression. Their products are wrapped to ask first. Any other operand takes the usual path.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any

import scipy.sparse.linalg  # noqa: F401  (so that it is adopted whenever the user imports it)

_OURS = __name__.partition(".")[0] + "."

# A library's method, and the expression's method that answers for it.
_ENTRYWISE = {f"__{name}__": f"__r{name}__" for name in ("add", "sub", "mul", "truediv")}
_SPARSE = _ENTRYWISE | {"__matmul__": "__rmatmul__"}
_FRAME = dict.fromkeys(("__matmul__", "dot"), "__rmatmul__")
_OPERATOR = dict.fromkeys(("__matmul__", "__mul__", "dot", "matvec", "matmat", "rmatvec"), "__rmatmul__")
_FORMATS = ("csr", "csc", "coo", "bsr", "dia", "dok", "lil")
_WAITING = {
    "scipy.sparse": {f"{name}_array": _SPARSE for name in _FORMATS}
    | {f"{name}_matrix": _SPARSE | {"__mul__": "__rmatmul__"} for name in _FORMATS},
    "scipy.sparse.linalg": {"LinearOperator": _OPERATOR},
    "pylops": {"LinearOperator": _OPERATOR},
    "pandas": {"DataFrame": _FRAME, "Series": _FRAME},
}


def adopt_libraries() -> None:
    """Wrap the products of each library that has been imported, once."""
    for library in _WAITING.keys() & sys.modules.keys():
        for name, methods in _WAITING.pop(library, {}).items():
            owner = getattr(sys.modules[library], name, None)
            for method, answer in methods.items() if owner else ():
                setattr(owner, method, _asking_first(getattr(owner, method), method, answer))


def _asking_first(method: Callable[..., Any], name: str, answer: str) -> Callable[..., Any]:
    @functools.wraps(method)
    def product(self: Any, *args: Any, **kwargs: Any) -> Any:
        if args and hasattr(type(args[0]), "read") and hasattr(type(args[0]), "outranks_expressions"):
            result = product(self, args[0].read(), *args[1:], **kwargs)
            return args[0].ledger.buffer(result)
        if not (args and hasattr(type(args[0]), "is_linear") and type(args[0]).__module__.startswith(_OURS)):
            return method(self, *args, **kwargs)
        x = args[0]
        if name == "__mul__" and not (x.shape or x.pending):
            return x.__rmul__(self)
        result = getattr(x, answer)(self.H if name == "rmatvec" else self)
        return result.ravel() if name.endswith("matvec") and len(x.shape) == 1 else result

    return product
