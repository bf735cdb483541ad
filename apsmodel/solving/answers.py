"""Solve an analysed problem, from one start or from several, until its traces hold at the end point."""

from __future__ import annotations

import contextlib
import copy
import time
from dataclasses import replace
from typing import Any

import numpy as np

from apsmodel.errors import ModelError
from apsmodel.linalg.threads import one_thread
from apsmodel.scheme.result import Result
from apsmodel.solving.analysis import Analysis
from apsmodel.solving.options import OptionError, Options
from apsmodel.solving.runner import run_once
from apsmodel.solving.starts import best_of, draw_starts


def answer(analysis: Analysis, x0: Any, options: Options) -> Result:
    """The result in the user's sign. A CVXPY problem is given the answer too."""
    if analysis.declared.sign < 0:
        result = minimise(analysis, x0, with_negated_callback(options))
        for run in (result, *result.others):
            run.fun, run.history["fun"] = -run.fun, -run.history["fun"]
        return result
    result = minimise(analysis, x0, options)
    if analysis.cvxpy is not None:
        analysis.cvxpy.write_back(result)
    return result


def with_negated_callback(options: Options) -> Options:
    """The options, for a callback that expects the objective of a `Maximize`."""
    callback = options.callback
    if callback is None:
        return options
    return replace(options, callback=lambda state: callback(replace(state, fun=-state.fun)))


def minimise(analysis: Analysis, x0: Any, options: Options) -> Result:
    """The result in the sign that is minimised."""
    if options.starts is not None:
        return _from_several(analysis, x0, options)
    if options.executor is not None:
        raise OptionError("executor says where several starts run. Give starts too, or leave it out.")
    began = time.perf_counter()
    while True:
        structure, x = analysis.start(x0)
        with np.errstate(all="ignore"), one_thread() if structure.program.small else contextlib.nullcontext():
            result, end = run_once(structure, x, options, began)
            wrong = analysis.disagreeing(structure.layout.split(end), result.status == "stalled")
        if not wrong or result.status == "stopped":
            if result.status == "stalled":
                result.message = analysis.turning(structure, end) or result.message
            result.multipliers = analysis.reported(result.multipliers)
            result._origin = analysis.origin(structure, end, result.fun)
            return result
        analysis.distrust(wrong)


def _from_several(analysis: Analysis, x0: Any, options: Options) -> Result:
    rng = np.random.default_rng(0 if options.seed is None else options.seed)
    if not np.iterable(options.starts):
        structure, x = analysis.start(x0)
        with np.errstate(all="ignore"):
            drawn = draw_starts(structure, x, int(options.starts), rng)
        starts = [structure.layout.split(start) for start in drawn]
    else:
        starts = [analysis.read(start, "x0") for start in options.starts]
        if any(start.keys() != starts[0].keys() for start in starts):
            raise ModelError("The points in starts must all have the same shape.")
    seeds = rng.integers(2**63, size=len(starts)).tolist()
    single = replace(options, starts=None, executor=None, seed=None)

    def solve_from(k: int) -> Result:
        # A copy is analysed afresh, so that no start depends on which ran before it.
        return minimise(copy.copy(analysis), starts[k], replace(single, seed=seeds[k]))

    best = best_of(solve_from, len(starts), options.executor)
    if best.success and best._origin.solved is None:  # it ran in another process
        best._origin = analysis.origin(*analysis.prepare(best._values, "x"), best.fun)
    return best
