"""What a solve returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from apsmodel.scheme.plot import plot_history


class ConvergenceWarning(UserWarning):
    """A solve ended without converging, and the user did not ask for that end."""


@dataclass(eq=False, repr=False)
class Result:
    """The outcome of a solve. Whatever the status, it holds the best point found.

    Attributes
    ----------
    x : ndarray or dict
        The point, in the variable's shape. With several variables, a dict by name. ``result[v]`` is the
        value of the variable v.
    fun : float
        The objective at `x`.
    status : str
        "converged", "max_iter", "time_limit", "stalled", "unbounded", "infeasible" or "stopped".
    message : str
        What happened and, short of success, what to try.
    nit : int
        The iterations, rejected ones included.
    stationarity : float
        The decrease still on offer, relative to the objective's scale. With `tol`, the paper's ‖d‖.
    form, subsolver : str
        The model, and what solved its subproblems.
    violation : float
        The largest violation of a constraint, in that constraint's units.
    multipliers : list
        One entry a constraint, in its shape; not negative for an inequality. None where there is none.
    counts : dict
        How many "values", "derivatives", "subproblems", "samples" and failed trials ("failures") it took.
    time : float
        Seconds.
    history : dict of ndarray
        "gamma", "accepted", "decrease", "d_norm", "fun", "time" and "samples", one entry an iteration.
        "gamma" is the value tried; the last three are as they stood after the iteration.
    others : list of Result
        With several starts, the results of the other starts, best first.
    """

    x: Any
    fun: float
    status: str
    message: str
    nit: int
    stationarity: float
    form: str
    subsolver: str
    violation: float
    multipliers: list[Any]
    counts: dict[str, int]
    time: float
    history: dict[str, np.ndarray]
    others: list[Result] = field(default_factory=list)
    _values: dict[Any, Any] = field(default_factory=dict)
    _origin: Any = None  # the problem as it was solved, for error bars. It is left out of a pickle

    @property
    def success(self) -> bool:
        """Whether the status is "converged"."""
        return self.status == "converged"

    def uncertainty(
        self,
        method: str = "auto",
        seed: Any = None,
        executor: Any = None,
        *,
        resamples: int = 200,
        verbose: bool | None = None,
    ) -> Any:
        """Standard errors, a covariance and confidence intervals for `x`.

        Parameters
        ----------
        method : str, default "auto"
            "least-squares" is s²(JᵀJ)⁻¹, "likelihood" the inverse Hessian of a negative log-likelihood,
            "sandwich" HC0, and "bootstrap" refits on rows drawn with replacement. "auto" takes the first for
            a sum of squares, the third for another smooth sum over rows of data, and else the last.
        seed : int or numpy.random.Generator, optional
            For the bootstrap. The default is 0.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Where the bootstrap's refits run.
        resamples : int, default 200
            How many refits.
        verbose : bool, optional
            Whether to count the refits on one line. By default, a long run on a terminal does.

        Returns
        -------
        Uncertainty
            With ``stderr`` in the form of `x`, ``covariance`` and ``interval(level)``. It prints as a table.

        Raises
        ------
        ModelError
            If the run did not converge, or the method does not apply to the objective.
        """
        return self._origin.uncertainty(self, method, seed, executor, resamples, verbose)

    def plot(self, axes: Any = None) -> Any:
        """Plot the objective and γ by iteration, with each step marked as accepted or rejected.

        Parameters
        ----------
        axes : pair of matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        pair of matplotlib.axes.Axes
        """
        return plot_history(self.history, f"{self.form}: {self.status}", axes)

    def __getitem__(self, variable: Any) -> Any:
        for known, value in self._values.items():
            if known.answers_to(variable):
                return value
        names = ", ".join(str(known.name) for known in self._values)
        raise KeyError(f"{variable!r} is not a variable of this problem, which has {names}.")

    def __repr__(self) -> str:
        def brief(value: Any) -> str:
            if np.ndim(value) > 1 and np.size(value) > 9:
                return "<" + "×".join(map(str, np.shape(value))) + " array>"
            text = np.array2string(np.asarray(value), precision=6, threshold=8, max_line_width=200)
            return text.replace("\n", "")

        values = self.x if isinstance(self.x, dict) else {"x": self.x}
        rows = [("status", f"{self.status}. {self.message}"), ("fun", f"{self.fun:.10g}")]
        rows += [(name, brief(value)) for name, value in values.items()]
        rows += [("stationarity", f"{self.stationarity:.1e}")]
        rows += [("violation", f"{self.violation:.1e}")] * bool(self.multipliers)
        rows += [("method", f"{self.form}, {self.subsolver}"), ("nit", f"{self.nit} in {self.time:.2g} s")]
        return "\n".join(f"{name:>12}: {text}" for name, text in rows)
