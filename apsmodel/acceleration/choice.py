"""Which kind of candidate suits a smooth problem, by the work that its shapes imply."""

from __future__ import annotations

from apsmodel.atoms import Box
from apsmodel.language.expression import AFFINE, Variable, walk
from apsmodel.language.nodes import Reshape, Take
from apsmodel.language.work import gradient_work, gram_work
from apsmodel.structure.parts import Part
from apsmodel.structure.sampling import expectations
from apsmodel.structure.structure import PROX_GRADIENT, PROX_LINEAR, Structure

SMALL = 60  # up to this many unknowns, dense matrices cost less than the calls around them
_ITERATION = 3e5  # the work of those calls in one iteration
STEPS = 10  # quasi-Newton steps that go about as far as one of Gauss-Newton
_BOUNDED = 5  # factorisations in a subproblem with bounds


def is_large(structure: Structure) -> bool:
    """Whether a subproblem with curvature costs much more than the overhead of an iteration."""
    program = structure.program
    return structure.layout.size > SMALL or gradient_work(program, tuple(program.outputs)) > _ITERATION


def prefers_gradients(structure: Structure) -> bool:
    """Whether the prox-linear form comes first, but the prox-gradient form's candidates are much cheaper.

    Gauss-Newton is worth its Jacobians where they are narrow, and where they hold all of the curvature.
    """
    if structure.layout.size <= SMALL or structure.forms[:2] != (PROX_LINEAR, PROX_GRADIENT):
        return False
    program, bounds = structure.program, [part for part in structure.parts if not part.differentiable]
    if expectations(structure) or not (program.exact and all(map(_is_bound, bounds))):
        return False
    maps = program.slots(i for i, part in enumerate(structure.parts) if part.differentiable)
    step = gram_work(program, maps) * (_BOUNDED if bounds else 1)
    return structure.smooth.degree > AFFINE or step > STEPS * gradient_work(program, maps)


def _is_bound(part: Part) -> bool:
    return type(part.atom) is Box and all(type(n) in (Variable, Take, Reshape) for n in walk([part.argument]))
