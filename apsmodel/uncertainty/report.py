"""What ``result.uncertainty()`` returns."""

from __future__ import annotations

import html
import numbers
from typing import Any

import numpy as np
from scipy import special

from apsmodel.errors import ModelError
from apsmodel.linalg.linear import Array
from apsmodel.uncertainty.fit import Fit
from apsmodel.uncertainty.formulas import Spread

_SHOWN = 40  # the most unknowns in the printed table
_HEAD = ("unknown", "estimate", "std. error", "95% from", "to", "")


class Uncertainty:
    """The error bars of a fit. It prints as a table.

    Attributes
    ----------
    method : str
        "least-squares", "likelihood", "sandwich" or "bootstrap".
    x, stderr : ndarray or dict
        The estimate and its standard error, in the form of ``result.x``. The error is 0 for an unknown that
        the constraints hold in place, and inf for one that the data do not determine.
    covariance : ndarray
        Over all the entries, in the order of `names`. An unknown that is not determined has inf on the
        diagonal, and NaN beside it.
    names : list of str
        What each entry is called, such as "x[2]".
    undetermined : list of str
        The entries that the data do not determine.
    samples : ndarray or None
        For the bootstrap, the refits, one a row.
    """

    def __init__(self, fit: Fit, method: str, spread: Spread, undetermined: Array) -> None:
        self.method, self.names, self.samples = method, fit.names, spread.samples
        self._flat, self._limits, self._present = fit.x, (fit.lower, fit.upper), fit.present
        self._loose, self._pinned = undetermined, spread.pinned & ~undetermined
        self._account, self._dof = spread.account, spread.dof
        self.covariance = covariance = spread.covariance.copy()
        covariance[self._pinned] = covariance[:, self._pinned] = 0.0
        covariance[undetermined] = covariance[:, undetermined] = np.nan
        covariance[undetermined, undetermined] = np.inf
        self._errors = np.sqrt(np.diag(covariance))
        self.x, self.stderr = fit.present(fit.x), fit.present(self._errors)
        self.undetermined = [self.names[j] for j in np.flatnonzero(undetermined)]

    @property
    def correlation(self) -> Array:
        """The covariance over the standard errors. It is NaN for an unknown whose error is 0 or inf."""
        with np.errstate(all="ignore"):
            return self.covariance / self._errors / self._errors[:, None]

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Confidence intervals for each unknown, cut to its bounds.

        They use Student's t for least squares, percentiles for the bootstrap, and otherwise the normal law.

        Parameters
        ----------
        level : float, default 0.95
            The share of the time that an interval should hold the truth.

        Returns
        -------
        lower, upper : ndarray or dict
            Each in the form of ``result.x``.
        """
        lower, upper = self._ends(level)
        return self._present(lower), self._present(upper)

    def _ends(self, level: float) -> Array:
        if not (isinstance(level, numbers.Real) and 0 < level < 1):
            raise ModelError(f"level must be between 0 and 1, such as 0.95, and is {level!r}.")
        top, signs = (1 + level) / 2, np.array([[-1.0], [1.0]])
        if self.samples is None:
            reach = special.ndtri(top) if self._dof == np.inf else special.stdtrit(self._dof, top)
            ends = self._flat + signs * reach * self._errors
        else:  # the k-th of B refits has k / (B + 1) of their law below it, on average
            ends = np.quantile(self.samples, [1 - top, top], axis=0, method="weibull")
        return np.clip(np.where(self._loose, signs * np.inf, ends), *self._limits)

    def _table(self) -> tuple[str, list[tuple[str, ...]], list[str]]:
        """The title, the rows and the notes."""
        lower, upper = self._ends(0.95)
        rows = []
        for j, name in enumerate(self.names[:_SHOWN]):
            value, error = self._flat[j], self._errors[j]
            # Enough digits to show the error, however small it is beside the estimate.
            digits = (
                int(np.clip(np.log10(abs(value) / error) + 4, 6, 15)) if value and 0 < error < np.inf else 6
            )
            note = "not determined" if self._loose[j] else "held by a constraint" * bool(self._pinned[j])
            ends = (f"{end[j]:.{digits}g}" for end in (lower, upper))
            rows.append((name, f"{value:.{digits}g}", f"{error:.3g}", *ends, note))
        notes = [f"{len(self.names) - _SHOWN:,} more are in .x and .stderr."] * (len(self.names) > _SHOWN)
        if loose := self.undetermined:
            listed = ", ".join(loose[:10]) + f" and {len(loose) - 10:,} more" * (len(loose) > 10)
            notes.append(f"The data do not determine {listed}. Fix or remove what is redundant, or add data.")
        return f"Standard errors by {self.method}: {self._account}.", rows, notes

    def __repr__(self) -> str:
        title, rows, notes = self._table()
        widths = [max(map(len, column)) for column in zip(_HEAD, *rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:-1], widths[1:]), row[-1]]).rstrip()
            for row in (_HEAD, *rows)
        ]
        return "\n".join([title, *lines, *notes])

    def _repr_html_(self) -> str:
        title, rows, notes = self._table()

        def line(cells: tuple[str, ...], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = "".join(line(row, "td") for row in rows)
        above, *below = (f"<p>{html.escape(text)}</p>" for text in (title, *notes))
        # These classes keep MathJax 2 and 3 away from a name with $ in it.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{above}<table><thead>{line(_HEAD, "th")}</thead>'
            f"<tbody>{body}</tbody></table>{''.join(below)}</div>"
        )
