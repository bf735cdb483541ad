"""The constraints and kinks that hold a step: those that are active, with a multiplier to spare."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from apsmodel.atoms import Piece
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Array, Matrix, Selection
from apsmodel.steps.trial import Trial
from apsmodel.subsolvers.subproblem import Term

_REACHED = 1e-2  # a row is active when it ends within this share of its own move from its kink
_AT = 1e-9  # or within this share of its response to a change of x by its size
_SPARE = 1e-7  # a multiplier's room counts when its force is this share of the largest


def normals(trial: Trial, size: Array) -> list[Matrix]:
    """Rows that a step must leave unchanged to stay on the trial's active set."""
    assert trial.model is not None
    found = [
        each
        for term, u in (*zip(trial.model.terms, trial.multipliers, strict=True), *trial.holding)
        if not term.atom.smooth
        for each in _active(term, u, trial.step, size)
    ]
    forces = [room * linear.magnitudes(rows, size) for rows, room in found]
    largest = max([np.abs(trial.model.gradient * size).max(), *(_largest(force) for force in forces)])
    held = [np.flatnonzero(force > _SPARE * largest) for force in forces]
    return [linear.take_rows(i, rows) for (rows, _), i in zip(found, held, strict=True) if len(i)]


def _largest(force: Array) -> float:
    return float(force.max(where=np.isfinite(force), initial=0.0))


def _active(term: Term, u: Array, step: Array, size: Array) -> Iterator[tuple[Matrix, Array]]:
    """The term's active rows, and how far each one's multiplier is from letting go."""
    atom, weight = term.atom, 1.0 if term.atom.is_set else term.weight
    if (convex := atom.convex_part()) is not None:
        weight, atom = weight * convex[0], convex[1]
    pieces = atom.pieces(term.shape)
    if pieces is None:
        if atom.is_set and u.any():  # a curved boundary, whose normal is the multiplier
            yield linear.rmatvec(term.matrix, u)[None, :], np.ones(1)
        return
    z = term.argument(step).ravel()
    # Where pieces mix the entries, their multipliers cannot be told apart, and all count as spare.
    apart = all(piece.matrix is None or isinstance(piece.matrix, Selection) for piece in pieces)
    for piece in pieces:
        M = Selection(np.arange(len(z)), len(z)) if piece.matrix is None else piece.matrix
        rows, r = linear.product(M, term.matrix), M @ z - np.ravel(piece.shift)
        p = M @ u if apart else np.full(len(r), np.nan)
        room = np.minimum(p - weight * np.ravel(piece.lower), weight * np.ravel(piece.upper) - p)
        room[np.isnan(room)] = np.inf
        if piece.total is not None:
            rows, r = _against_leaders(piece, rows, r, room)
        if not piece.curvature:
            near = _REACHED * linear.magnitudes(rows, np.abs(step)) + _AT * linear.magnitudes(rows, size)
            if len(active := np.flatnonzero((np.abs(r) <= near) & (room > 0))):
                yield linear.take_rows(active, rows), room[active]


def _against_leaders(piece: Piece, rows: Matrix, r: Array, room: Array) -> tuple[Matrix, Array]:
    """In a maximum, what is held is each row's difference from the one with most room."""
    run = getattr(piece, "run", None) or len(r)
    leaders = np.repeat(room.reshape(-1, run).argmax(axis=1) + np.arange(0, len(r), run), run)
    return linear.add([rows, linear.scale_rows(-1.0, linear.take_rows(leaders, rows))]), r - r[leaders]
