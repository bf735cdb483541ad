"""A declared problem and its structure, which is worked out again whenever it may no longer hold."""

from __future__ import annotations

import contextlib
import math
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from apsmodel.bridges.cvxpy_problem import Translation
from apsmodel.errors import StructureError
from apsmodel.language.expression import Expr, evaluate, walk
from apsmodel.language.opaque import unconfined
from apsmodel.language.program import Layout
from apsmodel.linalg.linear import Array
from apsmodel.models.objective import Objective
from apsmodel.solving.bounds import moved_inside
from apsmodel.solving.constraints import gathered, members
from apsmodel.solving.declaration import Declaration, Values
from apsmodel.solving.origin import Origin, parameters_in
from apsmodel.structure.refusals import JumpError, refuse_jumps, refuse_outside
from apsmodel.structure.structure import Structure, classify
from apsmodel.tracing.tracer import Tracer

_READING = threading.Lock()  # reading a start can create the problem's variable


class _Known(threading.local):
    """What has been worked out. Runs write to its caches, so each thread has its own."""

    structure: Structure | None = None
    constraints: Sequence[Expr] = ()  # one for each that the user gave, where the structure has their members
    parameters: tuple[Structure | None, Sequence[Any]] = None, ()  # a structure, and those in it
    tracer: Tracer
    distrusted: Sequence[Any] = ()


class Analysis:
    """A declaration with its start. A copy or a pickle of it is analysed afresh.

    Attributes
    ----------
    cvxpy : Translation or None
        The CVXPY problem that was declared, if it was one.
    """

    def __init__(
        self, declared: Declaration, x0: Any, cvxpy: Translation | None, strict: bool = False
    ) -> None:
        self.declared, self.cvxpy, self._strict, self._known = declared, cvxpy, strict, _Known()
        self._x0 = None if x0 is None else declared.read(x0)
        if x0 is not None or not declared.waits:
            self.prepare(None)

    def __getstate__(self) -> tuple[Any, ...]:
        # With each node after its arguments, pickle does not recurse down a deep graph.
        nodes = walk([self.declared.objective, *self.declared.constraints])
        return nodes, self.declared, self._x0, self.cvxpy, self._strict

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        _, self.declared, self._x0, self.cvxpy, self._strict = state
        self._known = _Known()

    @property
    def sign(self) -> float:
        """The user's objective is this times the one that is minimised."""
        return (self.declared if self.cvxpy is None else self.cvxpy).sign

    def read(self, given: Any, what: str) -> Values:
        """Each variable's value at a point that the user gave, or with None at the problem's own start."""
        with _READING:
            if self.cvxpy is not None:
                self.cvxpy.refresh()
                if self._x0 is None and given is None:
                    given = self.cvxpy.start()
            return self._x0 if given is None and self._x0 is not None else self.declared.read(given, what)

    def structure(self) -> Structure:
        """The structure as it was last found or, if there is none that holds, at the problem's own start."""
        known = self._known.structure if self.cvxpy is None else None  # its parameters may have changed
        return known if known is not None and known.assumptions.hold() else self.prepare(None)[0]

    def prepare(self, given: Any, what: str = "x0") -> tuple[Structure, Array]:
        """The structure, and the flat point as it was given. A start is analysed inside its bounds."""
        values = self.read(given, what)
        structure, _ = self._inside(values, given) if what == "x0" else self._analyse(values)
        return structure, flat(values)

    def start(self, given: Any) -> tuple[Structure, Array]:
        """The structure, and the flat start within its bounds."""
        return self._inside(self.read(given, "x0"), given)

    def minimised(self, x: Any) -> float:
        """The objective that is minimised, at a point that the user gave."""
        with np.errstate(all="ignore"), unconfined():
            structure, point = self._analyse(self.read(x, "x"), only_here=True)
            return float(evaluate([structure.objective], structure.layout.split(point))[0])

    def disagreeing(self, values: Values, stalled: bool = False) -> list[Any]:
        """The functions whose traces disagree with real calls at this point, or may have `stalled` it."""
        tracer = self._known.tracer
        traces = tracer.wrong(moved_inside(values, tracer.limits)) + (tracer.doubtful() if stalled else [])
        return [trace.function for trace in traces]

    def turning(self, structure: Structure, x: Array) -> str:
        """A sentence about an ``if`` of the user's whose condition turns at x, or nothing."""
        with np.errstate(all="ignore"):
            return self._known.tracer.turning(structure.objective, structure.layout.split(x))

    def distrust(self, functions: Sequence[Any]) -> None:
        """Call these functions from now on, in place of their traces."""
        self._known.distrusted, self._known.structure = [*self._known.distrusted, *functions], None

    def reported(self, multipliers: list[Any]) -> list[Any]:
        """The multipliers of the constraints that the user gave, from those of the structure's."""
        return gathered(self._known.constraints, multipliers)[: self.declared.reported]

    def origin(self, structure: Structure, x: Array, fun: float) -> Origin:
        """What a result at x remembers, with the parameters as they are now."""
        if self._known.parameters[0] is not structure:
            self._known.parameters = structure, parameters_in([structure.objective, *structure.constraints])
        return Origin.of(structure, self._known.parameters[1], x, fun)

    def _inside(self, values: Values, given: Any) -> tuple[Structure, Array]:
        """A start outside its bounds is put on them or, if the objective is undefined there, just inside."""
        limits = self.declared.limits(values)
        nearest = moved_inside(values, limits)
        chosen = given is not None or self._x0 is not None
        if not limits or (chosen and np.array_equal(flat(nearest), flat(values))):
            return self._analyse(values)
        with contextlib.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            structure, x = self._analyse(nearest)
            if not math.isnan(Objective(structure).at(x).fun):
                return structure, x
        return self._analyse(moved_inside(values, limits, strictly=True))

    def _analyse(self, values: Values, only_here: bool = False) -> tuple[Structure, Array]:
        """The structure, analysed again if it may not hold (or not `only_here`), and the flat point."""
        x = flat(values)
        known = self._known.structure
        with np.errstate(all="ignore"):
            stale = known is None or list(map(id, known.layout.slices)) != list(map(id, values))
            # A function may read data that has changed since it was traced.
            if (
                stale
                or not (only_here or self._known.tracer.is_current())
                or self._known.tracer.wrong(values)
            ):
                self._trace(values, {})
            else:
                self._known.tracer.forget()
                if known is not None and not known.assumptions.hold():
                    self._known.structure = self._classified(known.objective, known.constraints, values)
        assert self._known.structure is not None
        return self._known.structure, x

    def _trace(self, values: Values, smoothed: dict[int, str]) -> None:
        """Trace and classify. A function whose branches cannot be kept exact is taken as smooth."""
        known = self._known
        known.structure = None
        objective, known.constraints, known.tracer = self.declared.bind(values, known.distrusted, smoothed)
        try:
            known.structure = self._classified(objective, members(known.constraints), values)
        except StructureError as error:
            unruly = [] if self._strict else known.tracer.unruly(isinstance(error, JumpError))
            if not unruly:
                raise
            self._trace(values, smoothed | {id(unruly[0]): str(error).split(". ")[0]})

    def _classified(self, objective: Expr, constraints: Sequence[Expr], values: Values) -> Structure:
        structure = classify(objective, constraints, Layout(values))
        refuse_jumps(structure, values, self._known.tracer.limits)
        if self._strict:
            refuse_outside(structure)
        return structure


def flat(values: Values) -> Array:
    """The values as one vector."""
    return np.concatenate(list(values.values()), axis=None)
