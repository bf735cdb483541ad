"""One run of the scheme on a structure: from the options to the oracle, and from its outcome to a result."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from apsmodel.language.program import Layout
from apsmodel.linear import Array
from apsmodel.models.objective import Objective
from apsmodel.options import Options
from apsmodel.oracles.assembly import Method, exact_oracle, form_model
from apsmodel.oracles.custom import CustomStepper, Model
from apsmodel.oracles.exact import Outcome
from apsmodel.oracles.start import first_point
from apsmodel.oracles.steps import ModelStepper
from apsmodel.scheme.result import Result
from apsmodel.scheme.rules import APS, Rule
from apsmodel.scheme.run import Ending, Watch, history_of, run
from apsmodel.structure.explain import Explanation, explain
from apsmodel.structure.structure import FORMS, PROXIMAL_POINT, Structure
from apsmodel.subsolvers.route import Route
from apsmodel.subsolvers.subproblem import InfeasibleError, SubsolverError

_MAX_ITER = 10_000
_INFEASIBLE = Ending(
    "infeasible", "The convex constraints have no common point. Drop them one at a time to find the conflict."
)


def chosen_form(structure: Structure, options: Options) -> str:
    form = options.method if options.method in FORMS else structure.forms[0]
    structure.require(form)
    return form


def run_once(structure: Structure, x: Array, options: Options, began: float) -> tuple[Result, Array]:
    """One run from one start: its result, and its flat end point."""
    form, objective, layout = chosen_form(structure, options), Objective(structure), structure.layout
    rule: Rule = options.rule or APS()
    if isinstance(rule, APS) and rule.eps_rej is None and options.tol:
        rule = replace(rule, eps_rej=options.tol / (1 if form == PROXIMAL_POINT else 6))
    watch = Watch(
        _MAX_ITER if options.max_iter is None else int(options.max_iter),
        math.inf if options.time_limit is None else options.time_limit,
        options.callback,
        options.verbose if options.verbose is None else bool(options.verbose),
        lambda flat: present(layout, flat),
    )
    try:
        start = first_point(objective, x)
    except InfeasibleError:
        point = objective.at(x)
        outcome = Outcome(
            x, point.fun, math.inf, max(objective.violations(point).values()), options.subsolver, {}
        )
        ending, history = _INFEASIBLE, history_of([])
    else:
        method = Method(form, options.subsolver, False, options.tol)
        if isinstance(rule, APS):
            method = replace(
                method, accelerate=options.accelerate, demand=rule.sigma / 2, rejects_small=bool(rule.eps_rej)
            )
        if isinstance(options.method, Model):
            stepper = CustomStepper(options.method, objective, start, watch.present)
            method, form = replace(method, stepper=stepper), stepper.name
        try:
            oracle, natural = exact_oracle(objective, start, method)
        except SubsolverError:
            raise objective.complaint(start.x, "has no finite derivative") from None
        if options.rule is None and isinstance(rule, APS):
            rule = replace(rule, gamma0=natural)
        ending, history = run(oracle, start.x, rule, watch, began)
        outcome = oracle.outcome()
    if ending.status == "max_iter" and options.tol == 0:
        ending = Ending("max_iter", f"Ran all {watch.max_iter} iterations, as tol=0 asks.")
    presented = present(layout, outcome.x)
    values = presented.values() if isinstance(presented, dict) else [presented]
    result = Result(
        presented,
        outcome.fun,
        *ending,
        len(history["gamma"]),
        outcome.stationarity,
        form,
        outcome.subsolver,
        outcome.violation,
        _multipliers(structure, outcome),
        objective.counts,
        time.perf_counter() - began,
        history,
        _values=dict(zip(layout.slices, values, strict=True)),
    )
    return result, outcome.x


def present(layout: Layout, x: Array) -> Any:
    """A copy of the flat point in the user's shape: an array, or a dict by name."""
    values = layout.split(x.copy())
    if len(values) == 1:
        return next(iter(values.values()))
    named: dict[str, Any] = {}
    for k, (variable, value) in enumerate(values.items(), 1):
        named[f"{variable.name}_{k}" if variable.name in named else str(variable.name)] = value
    return named


def _multipliers(structure: Structure, outcome: Outcome) -> list[Any]:
    found: list[Any] = [None] * len(structure.constraints)
    for i, part in enumerate(structure.parts):
        if part.constraint is not None and part.report is not None and i in outcome.multipliers:
            share, before = part.report(*outcome.multipliers[i]), found[part.constraint]
            found[part.constraint] = share if before is None else before + share
    return found


def explain_run(structure: Structure, x: Array, chosen: Options) -> Explanation:
    """The explanation of the run that these options would give."""
    form = chosen_form(structure, chosen)
    with np.errstate(all="ignore"):
        objective = Objective(structure)
        stepper = ModelStepper(form_model(objective, form), Route(chosen.subsolver), 0.0)
        try:
            subsolver = stepper.route.first(stepper.subproblem(objective.at(x), 1.0))
        except SubsolverError:  # the default start of zero may be outside the domain
            subsolver = chosen.subsolver
    return explain(structure, form, subsolver, [])
