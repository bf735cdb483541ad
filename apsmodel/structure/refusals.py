"""What is refused: a jump always, and under ``strict=True`` whatever is not shown to be weakly convex."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from apsmodel.errors import StructureError
from apsmodel.language.expression import Comparison, Variable
from apsmodel.language.jumps import first_jump
from apsmodel.language.selection import Where
from apsmodel.structure.signs import BOTH, DOWN
from apsmodel.structure.structure import Structure
from apsmodel.structure.survey import REASONS, STEEP

_ADVICE = {
    REASONS[DOWN]: "To cap a loss or a penalty within the guarantee, use MCP or SCAD. For a minimum of a few "
    "terms, solve for each branch. For a distance, compare squares.",
    REASONS[
        BOTH
    ]: "To stay within the guarantee, make it smooth, for instance by matching squares: z**2 - b**2 "
    "in place of abs(z) - b.",
    STEEP: "For a penalty that levels off within the guarantee, use MCP, SCAD or LogSum.",
}


def refuse_outside(structure: Structure) -> None:
    """Raise unless the rules show that the paper's guarantee applies."""
    for node, why in structure.outside:
        raise StructureError(
            f"strict=True asks for a weakly convex problem, and the rules cannot show that: {node} {why}. "
            f"Leave strict out to solve it all the same. {_ADVICE.get(why, '')}".rstrip()
        )


class JumpError(StructureError):
    """The objective or a constraint is not continuous."""


def refuse_jumps(structure: Structure, point: Mapping[Variable, Any], limits: Mapping[Variable, Any]) -> None:
    """Raise if the objective or a constraint is seen to jump, on some lines through the point."""
    if structure.program.exact and not structure.nests.doubtful:
        return
    sides = [c.args[0] - c.args[1] if isinstance(c, Comparison) else c.args[0] for c in structure.constraints]
    node = first_jump([structure.objective, *sides], point, limits, structure.nests.doubtful)
    if isinstance(node, Where):
        raise JumpError(
            f"The problem jumps where {node.switch} passes zero, in {node}, and no slope can show "
            "a jump. Make the two branches meet there, or put a ramp in place of the step, such as "
            "np.clip(z / width, 0, 1) or scipy.special.expit(z / width) for z > 0. To keep to one side, add "
            "the condition as a constraint. To count nonzero entries, use Norm0."
        )
    if node is not None:
        raise JumpError(
            f"The problem jumps where {node} does, and no slope can show a jump. Solve it without the "
            "rounding, and round the answer. There are no integer variables."
        )
