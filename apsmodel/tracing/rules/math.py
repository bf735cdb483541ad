"""Python's own mathematics, and its conversions."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from apsmodel.language.expression import Expr, build, builds, refuse
from apsmodel.language.nodes import as_expr


@builds(float)
def _number(a: Any) -> Expr:
    a = as_expr(a)
    if a.size != 1:
        refuse(f"An expression of shape {a.shape} is not one number.")
    return build(np.reshape, a, ()) if a.shape else a


def _like(function: Any) -> Any:
    return lambda *args: build(function, *map(_number, args))


_SAME = "exp exp2 expm1 log1p log2 log10 sqrt cbrt sin cos tan sinh cosh tanh fabs copysign degrees radians"
_RENAMED = {
    f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
}
_RENAMED |= {"pow": np.power, "erf": special.erf, "erfc": special.erfc}
_RENAMED |= {"gamma": special.gamma, "lgamma": special.gammaln}
for _name, _function in ({name: getattr(np, name) for name in _SAME.split()} | _RENAMED).items():
    builds(getattr(math, _name))(_like(_function))

builds(math.log)(lambda a, base=None: np.log(a) if base is None else np.log(a) / np.log(base))
builds(math.hypot)(lambda *parts: np.hypot(*parts) if len(parts) == 2 else np.linalg.norm(as_expr(parts)))
builds(math.dist)(lambda p, q: np.linalg.norm(as_expr(p) - as_expr(q)))
builds(math.fsum)(np.sum)
builds(np.fromiter)(lambda items, dtype=float, count=-1: as_expr(items).astype(dtype))
builds(math.prod)(lambda items, start=1: start * np.prod(items, 0))
