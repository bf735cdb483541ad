"""A function with too many branches to join, which is traced again wherever one of its conditions turns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.language.expression import Expr, Variable
from apsmodel.language.nodes import as_expr
from apsmodel.language.opaque import Opaque
from apsmodel.language.program import Layout, Program
from apsmodel.language.vectorise import vectorise
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Matrix
from apsmodel.tracing.recording import Recording
from apsmodel.tracing.start import Start


class Followed(Opaque):
    """Its values are real calls, and its slopes are those of the path that the function takes there."""

    level: int
    _path: tuple[Program, Any] | None = None  # the result and the switches of the latest, and their signs

    def forget(self) -> None:
        super().forget()
        self._path = None

    def _differenced(self, values: Sequence[Any], out: Any, i: int) -> Matrix:
        x, real = np.concatenate(values, axis=None), np.ravel(self.evaluate(*values))
        for fresh in (False, True):
            if fresh:
                self._path = self._traced(values)
            if self._path is None:
                continue
            program, signs = self._path
            tape = program.run(x)
            result, switches = (tape[slot] for slot in program.outputs)
            if np.array_equal(np.sign(switches), signs) and np.allclose(np.ravel(result), real, 1e-9, 0):
                J = program.jacobians(tape, (0,))[0]
                first = sum(arg.size for arg in self.args[:i])
                own = sp.eye_array(len(x), self.args[i].size, k=-first, format="csr")
                return J if len(values) == 1 else linear.product(J, own)
        return super()._differenced(values, out, i)

    def _traced(self, values: Sequence[Any]) -> tuple[Program, Any] | None:
        variables = [Variable(np.shape(value)) for value in values]
        limits = {v: sides for v, sides in zip(variables, self.limits, strict=True) if sides}
        start = Start(dict(zip(variables, values, strict=True)), limits, as_expr)
        recording = Recording(self.function, start, self.level, {})
        try:
            result = as_expr(recording.run(variables))
            switches: Expr = as_expr([1.0, *(test.args[0] for test in recording.decisions)])
            program = Program(vectorise([result, switches]), Layout(variables))
        except Exception:  # this path cannot be traced
            return None
        return (program, np.sign(start.values([switches])[0])) if result.degree else None
