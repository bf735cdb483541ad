"""The pairs bootstrap: refit on rows drawn with replacement (Efron, 1979)."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any

import numpy as np

from apsmodel.errors import ModelError
from apsmodel.language.expression import Expr
from apsmodel.linalg.linear import Array
from apsmodel.scheme.progress import Tally
from apsmodel.sweeps.fits import SmallFit
from apsmodel.sweeps.together import Finished, solve_together
from apsmodel.uncertainty.active import equalities
from apsmodel.uncertainty.determined import ASIDE, unseen
from apsmodel.uncertainty.fit import Fit
from apsmodel.uncertainty.formulas import Spread
from apsmodel.uncertainty.rows import Rows

_MOST_FAILURES = 0.1  # leaving out a larger share of the refits would bias the spread of the rest
_TOGETHER = 100  # refits of a small fit in one job


@dataclass(frozen=True)
class Refits:
    """How to refit.

    Attributes
    ----------
    solve : callable
        The flat minimiser of a loss, from the solution, under the problem's constraints. It raises
        `ModelError` if it does not converge.
    run : callable
        ``run(job, count)`` yields each k with ``job(k)``, or with the exception that it raised.
    """

    solve: Callable[[Expr], Array]
    run: Callable[[Callable[[int], Any], int], Generator[tuple[int, Any], None, None]]
    count: int
    seed: Any
    verbose: bool | None


class _Job:
    """Job k makes one block of the refits. A small fit has long blocks, which are solved together."""

    def __init__(self, fit: Fit, rows: Rows, refits: Refits) -> None:
        self._rows, self._solve = rows, refits.solve
        self._x, self._limits = fit.x, (fit.lower, fit.upper)
        small = SmallFit.of(fit.structure) if fit.only_bounds and not rows.held else None
        self._small = small if small is not None and [small.rows] == rows.counts else None
        seeds = np.random.default_rng(refits.seed).integers(2**63, size=refits.count).tolist()
        size = 1 if self._small is None else _TOGETHER
        self.blocks = [seeds[k : k + size] for k in range(0, refits.count, size)]

    def __call__(self, k: int) -> list[Array | ModelError]:
        draws = [self._rows.draw(seed) for seed in self.blocks[k]]
        found = [None] * len(draws) if self._small is None else self._together(self._small, draws)
        return [self._alone(drawn) if fit is None else fit.x for drawn, fit in zip(draws, found, strict=True)]

    def _together(self, small: SmallFit, draws: list[dict[int, Array]]) -> list[Finished | None]:
        drawn = np.column_stack([rows[small.rows] for rows in draws])

        def residuals(x: Array, which: Array) -> tuple[Array, Array]:
            (r, J), rows = small.residual.at(x, {}), drawn.take(which, 1)
            return np.take_along_axis(r, rows, 0), np.take_along_axis(J, rows[:, None], 0)

        return solve_together(small, residuals, np.tile(self._x, (len(draws), 1)), self._limits)

    def _alone(self, drawn: dict[int, Array]) -> Array | ModelError:
        try:
            return self._solve(self._rows.resampled(drawn))
        except ModelError as error:
            return ModelError(str(error))  # which pickles, whatever its kind


def bootstrap(fit: Fit, rows: Rows, refits: Refits) -> Spread:
    """The spread of the refits. Each has a seed of its own, so where they run makes no difference."""
    free = equalities(fit, np.ones(fit.x.size))
    undetermined = unseen(np.nan_to_num(rows.scores(fit.beside(ASIDE))), free.free, fit.exact)[1]
    undetermined &= not rows.ranked
    job = _Job(fit, rows, refits)
    found: dict[int, list[Array]] = {}
    failures: list[Exception] = []
    with (
        Tally("refits", refits.count, refits.verbose) as tally,
        contextlib.closing(refits.run(job, len(job.blocks))) as finished,
    ):
        for k, outcome in finished:
            outcomes = [outcome] * len(job.blocks[k]) if isinstance(outcome, Exception) else outcome
            tally.add(len(outcomes))
            found[k] = [x for x in outcomes if not isinstance(x, Exception)]
            failures += [error for error in outcomes if isinstance(error, Exception)]
            if len(failures) > _MOST_FAILURES * refits.count:
                raise ModelError(
                    f"The bootstrap stopped, since {len(failures)} of its first {tally.done} refits failed. "
                    f"The first: {failures[0]}"
                ) from failures[0]
    samples = np.array([x for k in sorted(found) for x in found[k]])
    # A solver's own error must not pass for a spread.
    pinned = (np.ptp(samples, axis=0) <= 1e-9 * fit.sizes) & (
        free.pinned | np.isclose(fit.x, fit.lower, 1e-9, 1e-9) | np.isclose(fit.x, fit.upper, 1e-9, 1e-9)
    )
    account = f"{len(samples):,} refits on {' and '.join(f'{count:,}' for count in rows.counts)} rows"
    account += f", without {len(failures)} that failed" * bool(failures)
    return Spread(np.atleast_2d(np.cov(samples.T)), undetermined, pinned, account, samples=samples)
