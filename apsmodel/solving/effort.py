"""What a run is given and what it spends, in the terms in which methods are compared."""

from __future__ import annotations

from apsmodel.errors import ModelError
from apsmodel.models.batches import row_count
from apsmodel.scheme.rules import APS, always_accepts
from apsmodel.solving.options import Options
from apsmodel.steps.subgradient import INNER_STEPS
from apsmodel.structure.sampling import expectations
from apsmodel.structure.structure import FORMS, Structure
from apsmodel.subsolvers.route import SUBGRADIENT


def data_rows(structure: Structure) -> int:
    """How many rows of data a batch is drawn from. 0 for a stream, or a problem that is no sum over rows."""
    try:
        return 0 if expectations(structure) else row_count(structure)
    except ModelError:
        return 0


def inner_steps(structure: Structure, options: Options) -> int | None:
    """The steps of the subgradient subsolver in a candidate, if that is what finds it."""
    asked = options.subsolver == SUBGRADIENT or options.inner_steps is not None or structure.black_boxes
    return int(options.inner_steps or INNER_STEPS) if asked and options.method in ("auto", *FORMS) else None


def passes(structure: Structure, options: Options) -> int:
    """The batches in an iteration: one for each inner step, and one for the difference if the rule tests."""
    return (inner_steps(structure, options) or 1) + (not always_accepts(options.rule or APS()))


def is_accelerated(structure: Structure, options: Options, rows: int) -> bool:
    """Whether the run may take better points than the steps of its model."""
    size = options.batch_size
    fixed_batch = size not in (None, "auto") and not 0 < rows <= int(size or 0)
    return (
        bool(options.accelerate)
        and isinstance(options.rule or APS(), APS)
        and options.method in ("auto", *FORMS)
        and not (fixed_batch or options.momentum)
        and (bool(structure.black_boxes) or not inner_steps(structure, options))
    )
