"""CVaR as a sum over rows: the least over t of t + mean(max(z - t, 0)) / (1 - α).

The CVaR of a batch is a biased estimate. This form, of Rockafellar and Uryasev (2000), has an unbiased one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from apsmodel.atoms import CVaR, Quantile
from apsmodel.language.expression import Variable
from apsmodel.language.program import Layout
from apsmodel.linalg.linear import Array
from apsmodel.structure.sampling import RowSample
from apsmodel.structure.structure import Structure
from apsmodel.structure.summands import Summand, total


@dataclass(frozen=True)
class Lifted:
    """A structure with a threshold for each CVaR over rows of data, after its own unknowns.

    Attributes
    ----------
    x : ndarray
        The point, with each threshold at its best value there.
    tail : float
        The least 1 - α, which is the share of a batch that such a term sees.
    """

    structure: Structure
    x: Array
    tail: float = 1.0


def with_thresholds(structure: Structure, x: Array | None = None) -> Lifted:
    """The threshold form. With no point, it serves only to tell what would be sampled."""
    lifted = Lifted(structure, np.zeros(0) if x is None else x)
    for i, part in enumerate(structure.parts):
        atom = part.atom.current()
        if type(atom) is not CVaR or part.role != "term":
            continue
        level, unit = (0.0, 1.0) if x is None else _level(structure, i, atom, x)
        t, before, share = Variable(name="threshold"), lifted.structure, 1 - atom.alpha
        excess = Quantile(part.argument - unit * t, tau=1.0)
        parts = list(before.parts)
        parts[i] = replace(part, atom=excess, weight=part.weight / (share * part.argument.size))
        smooth = total([before.smooth, Summand(t, part.weight * unit, part.factor).expression()])
        after = replace(before, layout=Layout([*before.layout.slices, t]), parts=parts, smooth=smooth)
        if RowSample(after, 1).structure.parts[i].atom is not excess:
            lifted = Lifted(after, np.append(lifted.x, level / unit), min(lifted.tail, share))
    return lifted


def _level(structure: Structure, i: int, atom: CVaR, x: Array) -> tuple[float, float]:
    """The value at risk, and the unit in which it moves about as fast as x does: the slope of the CVaR."""
    program = structure.program
    tape = program.run(x)
    z = tape[program.outputs[i]]
    level = float(np.quantile(z, atom.alpha))
    tail = z >= level
    slope = float(np.linalg.norm(program.gradient(tape, {i: tail / tail.sum()})))
    return level, slope if 0 < slope < np.inf else 1.0
