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
from apsmodel.uncertainty.active import equalities
from apsmodel.uncertainty.determined import ASIDE, unseen
from apsmodel.uncertainty.fit import Fit
from apsmodel.uncertainty.formulas import Spread
from apsmodel.uncertainty.rows import Rows

_MOST_FAILURES = 0.1  # leaving out a larger share of the refits would bias the spread of the rest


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


@dataclass(frozen=True)
class _Job:
    rows: Rows
    solve: Callable[[Expr], Array]
    seeds: list[int]

    def __call__(self, k: int) -> Array:
        return self.solve(self.rows.resampled(np.random.default_rng(self.seeds[k])))


def bootstrap(fit: Fit, rows: Rows, refits: Refits) -> Spread:
    """The spread of the refits. Each has a seed of its own, so where they run makes no difference."""
    free = equalities(fit, np.ones(fit.x.size))
    undetermined = unseen(np.nan_to_num(rows.scores(fit.beside(ASIDE))), free.free, fit.exact)[1]
    seeds = np.random.default_rng(refits.seed).integers(2**63, size=refits.count).tolist()
    found: dict[int, Array] = {}
    failures: list[Exception] = []
    with (
        Tally("refits", refits.count, refits.verbose) as tally,
        contextlib.closing(refits.run(_Job(rows, refits.solve, seeds), refits.count)) as finished,
    ):
        for k, outcome in finished:
            tally.add()
            if not isinstance(outcome, Exception):
                found[k] = outcome
                continue
            failures.append(outcome)
            if len(failures) > _MOST_FAILURES * refits.count:
                raise ModelError(
                    f"The bootstrap stopped, since {len(failures)} of its first {tally.done} refits failed. "
                    f"The first: {failures[0]}"
                ) from failures[0]
    samples = np.array([found[k] for k in sorted(found)])
    # A solver's own error must not pass for a spread.
    pinned = (np.ptp(samples, axis=0) <= 1e-9 * fit.sizes) & (
        free.pinned | np.isclose(fit.x, fit.lower, 1e-9, 1e-9) | np.isclose(fit.x, fit.upper, 1e-9, 1e-9)
    )
    account = f"{len(samples):,} refits on {' and '.join(f'{count:,}' for count in rows.counts)} rows"
    account += f", without {len(failures)} that failed" * bool(failures)
    return Spread(np.atleast_2d(np.cov(samples.T)), undetermined, pinned, account, samples=samples)
