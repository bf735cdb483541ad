"""One run of the scheme on a structure: from the options to the oracle, and from its outcome to a result."""

from __future__ import annotations

import contextlib
import math
import sys
import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from apsmodel.acceleration.choice import prefers_gradients
from apsmodel.errors import InfeasibleError, ModelError, SubsolverError
from apsmodel.language.complexes import ComplexEquality, from_parts
from apsmodel.language.program import Layout
from apsmodel.linalg.linear import Array
from apsmodel.models.batches import Batches, describe, row_count
from apsmodel.models.linearisation import form_model
from apsmodel.models.objective import Objective, Point, new_counts
from apsmodel.models.one_sided import ONE_SIDED, TRUNCATED, account, loss_floor
from apsmodel.oracles.assembly import full_oracle, judge_of, minimised
from apsmodel.oracles.method import Batch, Method
from apsmodel.oracles.one_row import sampled_oracle
from apsmodel.oracles.plan import Plan, first_size
from apsmodel.scheme import deadline
from apsmodel.scheme.result import Result
from apsmodel.scheme.rules import APS, Rule, always_accepts
from apsmodel.scheme.run import INTERRUPTED, Ending, Watch, history_of, out_of_time, run
from apsmodel.solving.effort import data_rows, inner_steps, is_accelerated, passes
from apsmodel.solving.options import OptionError, Options
from apsmodel.steps.custom import CustomStepper, Model, is_model, needs_batch, takes_batch
from apsmodel.steps.start import first_point
from apsmodel.steps.trial import ModelStepper, Stepper
from apsmodel.structure.explain import Explanation, explain
from apsmodel.structure.sampling import expectations
from apsmodel.structure.structure import FORMS, PROX_GRADIENT, PROXIMAL_POINT, Structure
from apsmodel.structure.thresholds import with_thresholds
from apsmodel.subsolvers.one_row import OneRowRoute
from apsmodel.subsolvers.route import SUBGRADIENT
from apsmodel.tracing.checks import check_derivative
from apsmodel.verdict.report import Outcome
from apsmodel.verdict.samples import SampleJudge

_MAX_ITER, _MAX_SAMPLED = 10_000, 1_000  # the second is for runs that no test can end
_INFEASIBLE = Ending(
    "infeasible", "The convex constraints have no common point. Drop them one at a time to find the conflict."
)


def chosen_form(structure: Structure, options: Options) -> str:
    if _chooses_by_work(structure, options):
        return PROX_GRADIENT
    form = options.method if options.method in FORMS else structure.forms[0]
    structure.require(form)
    return form


def _chooses_by_work(structure: Structure, options: Options) -> bool:
    """Whether gradients take the place of the first form. That pays only with their better candidates."""
    free = options.method == options.subsolver == "auto" and options.batch_size is None
    return free and is_accelerated(structure, options, 0) and prefers_gradients(structure)


def chosen_subsolver(structure: Structure, options: Options) -> str:
    """The subsolver asked for, or the one that a black box or `inner_steps` implies."""
    if structure.black_boxes:
        if options.subsolver not in ("auto", SUBGRADIENT):
            raise OptionError(
                f'subsolver="{options.subsolver}" does not apply: {structure.black_boxes[0].source} is a '
                f'black box. Use "auto" or "{SUBGRADIENT}".'
            )
        return SUBGRADIENT
    if options.inner_steps is None:
        return options.subsolver
    if options.subsolver not in ("auto", SUBGRADIENT):
        raise OptionError(
            f"inner_steps counts the steps of the subgradient method, and subsolver is "
            f'"{options.subsolver}". '
            "Leave one of them out."
        )
    return SUBGRADIENT


def sampling_plan(structure: Structure, options: Options) -> Plan | None:
    """How the run samples. None if every iteration sees all the data."""
    stream, size = bool(expectations(structure)), None if options.batch_size == "auto" else options.batch_size
    if not stream and options.batch_size is None:
        return None
    if is_model(options.method) and not takes_batch(options.method):
        raise OptionError(
            "An Expectation has no exact values, so a model of your own takes the batch as well: step(x, "
            "gamma, batch) and value(x, z, batch)."
        )
    plan = Plan(
        None if size is None else int(size),
        None if stream else row_count(structure),
        inner_steps(structure, options),
        np.random.default_rng(options.seed),
        size is None or not always_accepts(options.rule or APS()),  # a growing batch tests its steps too
        math.inf if options.max_samples is None else options.max_samples,
    )
    return plan if plan.samples(structure.layout.size, with_thresholds(structure).tail) else None


def _method(structure: Structure, options: Options, form: str, subsolver: str, rule: Rule) -> Method:
    method = Method(form, subsolver, False, options.tol, rtol=options.rtol, momentum=options.momentum or 0.0)
    if is_model(options.method):
        method = replace(method, users=partial(_users_stepper, options.method))
    elif options.method in ONE_SIDED:
        floor = loss_floor(structure) if options.method == TRUNCATED else None
        method = replace(method, model=options.method, floor=floor)
    if isinstance(rule, APS):
        accelerate = options.accelerate and method.follows_form and not method.momentum
        method = replace(
            method, accelerate=accelerate, demand=rule.sigma / 2, rejects_small=bool(rule.eps_rej)
        )
    return method


def _users_stepper(model: Model, objective: Objective, start: Point, batch: Batch | None) -> Stepper:
    structure = objective.structure
    if batch is None and needs_batch(model):
        batch = partial(np.arange, row_count(structure))
    return CustomStepper(model, objective, start, partial(present, structure.layout), batch)


def _full_batch(structure: Structure, options: Options) -> int:
    """What an iteration on all the data is charged against max_samples."""
    if not (rows := data_rows(structure)):
        raise OptionError(
            "max_samples counts rows of data, and the objective has no sum or mean over any. Use max_iter."
        )
    return rows * passes(structure, options)


def _oracle(
    objective: Objective, start: Point, method: Method, options: Options, plan: Plan | None
) -> tuple[Any, float]:
    """The run's oracle, and the γ₀ that suits it."""
    try:
        if plan is None:
            return full_oracle(objective, start, method, options.inner_steps)
        oracle = sampled_oracle(objective, start, method, plan)
    except SubsolverError:
        raise objective.complaint(start.x, "has no finite derivative") from None
    return oracle, oracle.natural


def run_once(structure: Structure, x: Array, options: Options, began: float) -> tuple[Result, Array]:
    """One run from one start: its result, and its flat end point."""
    form, objective, layout = chosen_form(structure, options), Objective(structure), structure.layout
    subsolver, plan = chosen_subsolver(structure, options), sampling_plan(structure, options)
    rule: Rule = options.rule or APS()
    if isinstance(rule, APS) and rule.eps_rej is None and options.tol:
        exact, noisy = (1, 4) if form == PROXIMAL_POINT and options.method not in ONE_SIDED else (6, 12)
        rule = replace(rule, eps_rej=options.tol / (exact if plan is None else noisy))
    budget = _MAX_ITER if plan is None or plan.hands_over else _MAX_SAMPLED
    budget = budget if options.max_samples is None else sys.maxsize
    budget, cost = budget if options.max_iter is None else int(options.max_iter), 0
    if plan is None and options.max_samples is not None:
        budget = min(budget, int(options.max_samples) // (cost := _full_batch(structure, options)))
    method = _method(structure, options, form, subsolver, rule)
    watch = Watch(
        budget,
        math.inf if options.time_limit is None else options.time_limit,
        options.callback,
        options.verbose if options.verbose is None else bool(options.verbose),
        lambda flat: present(layout, flat),
    )
    try:
        with deadline.until(began + watch.time_limit):
            x = (start := first_point(objective, x)).x
            oracle, natural = _oracle(objective, start, method, options, plan)
            if options.rule is None and isinstance(rule, APS):
                rule = replace(rule, gamma0=natural)
            judge = judge_of(objective, start, method)
            sampled = None
            if plan is not None:
                sampled = SampleJudge(judge, start, oracle, partial(minimised, counts=objective.counts))
                watch = replace(watch, max_iter=int(min(budget, oracle.affordable())))
            ending, history = run(oracle, sampled or judge, start.x, rule, watch, began)
    except (InfeasibleError, deadline.OutOfTime, KeyboardInterrupt) as error:  # before the first iteration
        point = objective.at(x)
        outcome = Outcome(x, point.fun, math.inf, objective.violation(point), options.subsolver, {})
        unfinished = INTERRUPTED if isinstance(error, KeyboardInterrupt) else out_of_time(watch.time_limit)
        ending, history = _INFEASIBLE if isinstance(error, InfeasibleError) else unfinished, history_of([])
    else:
        if cost:
            history["samples"] = cost * np.arange(1, len(history["samples"]) + 1)
            objective.counts["samples"] = cost * len(history["samples"])
        ending, outcome = _worded(ending, options, plan, len(history["gamma"])), oracle.outcome()
        ending, outcome = (
            sampled.conclude(ending, outcome, history) if sampled else judge.conclude(ending, outcome)
        )
        ending = _audited(ending, structure, outcome.x)
    presented = present(layout, outcome.x)
    values = presented.values() if isinstance(presented, dict) else [presented]
    result = Result(
        presented,
        outcome.fun,
        *ending,
        len(history["gamma"]),
        outcome.stationarity,
        type(options.method).__name__ if method.users else method.model or form,
        outcome.subsolver,
        outcome.violation,
        _multipliers(structure, outcome),
        objective.counts,
        time.perf_counter() - began,
        history,
        _values=dict(zip(layout.slices, values, strict=True)),
    )
    return result, outcome.x


def _worded(ending: Ending, options: Options, plan: Plan | None, nit: int) -> Ending:
    """Using up the budget is no failure in a run that has no test."""
    if ending.status != "max_iter":
        return ending
    of_samples = options.max_samples is not None and nit != options.max_iter
    ran = f"the {nit} iterations that max_samples={options.max_samples} allows" if of_samples else ""
    if options.tol == 0:
        return Ending("max_iter", f"Ran {ran or f'all {nit} iterations'}, as tol=0 asks.")
    if plan is not None and not plan.hands_over:
        advice = "Give rtol to end at an accuracy, or tol=0 to end here with no warning."
        advice = f"Nor is rtol={options.rtol:g} shown yet." if options.rtol else advice
        ran = ran or f"the {nit} iterations that max_iter allows"
        return Ending("max_iter", f"Ran {ran}, on samples, which cannot prove convergence. {advice}")
    if ran:
        return Ending("max_iter", f"Ran {ran}, short of a stationary point. Raise max_samples.")
    return ending


def _audited(ending: Ending, structure: Structure, x: Array) -> Ending:
    """A fault in the user's derivative that the start hid is plain where that derivative is zero."""
    try:
        for node, values in structure.program.calls(x) if ending.status == "converged" else ():
            if node.derivative is not None:
                check_derivative(node, values, "the end point")
    except ModelError as error:
        return Ending("stalled", str(error))
    return ending


def present(layout: Layout, x: Array) -> Any:
    """A copy of the flat point in the user's shape: an array, or a dict by name."""
    values = {variable: variable.presented(value) for variable, value in layout.split(x.copy()).items()}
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
            whole, which = part.report(*outcome.multipliers[i]), part.constraint
            for k, share in zip(which, whole, strict=True) if isinstance(which, tuple) else [(which, whole)]:
                own = from_parts(share) if isinstance(structure.constraints[k], ComplexEquality) else share
                found[k] = own if found[k] is None else found[k] + own
    return found


def explain_run(structure: Structure, x: Array, chosen: Options) -> Explanation:
    """The explanation of the run that these options would give."""
    form, subsolver = chosen_form(structure, chosen), chosen_subsolver(structure, chosen)
    plan, notes = sampling_plan(structure, replace(chosen, seed=0)), []
    with np.errstate(all="ignore"):
        if plan is None:
            objective = Objective(structure)
            notes += ["Nothing is sampled: the batch holds all the rows, or too many to pay."] * bool(
                chosen.batch_size
            )
        else:
            lifted = with_thresholds(structure, x)
            size, x = plan.size or first_size(len(x), lifted.tail), lifted.x
            objective = Batches(lifted.structure, x, size, plan.rng, new_counts()).draw()
            notes = describe(structure, plan.size)
        if chosen.method in ONE_SIDED:
            notes.insert(0, account(structure, chosen.method))
        if subsolver != SUBGRADIENT:
            stepper = ModelStepper(form_model(objective, form), OneRowRoute(subsolver), 0.0)
            with contextlib.suppress(SubsolverError):  # the default start of zero may be outside the domain
                subsolver = stepper.route.first(stepper.subproblem(objective.at(x), 1.0))
    return explain(structure, form, subsolver, notes, _chooses_by_work(structure, chosen))
