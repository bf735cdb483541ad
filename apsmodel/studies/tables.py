"""A study's table: one row a variant, as text, CSV and LaTeX."""

from __future__ import annotations

import csv
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from apsmodel.studies.curves import spread
from apsmodel.studies.runs import DIVERGED, ERROR, Name, Run, text_of

_STYLES = {"fun": ".7g", "metric": ".3g", "seconds": ".3g"}  # the rest are counts
_FORMULA = tuple("=+-@\t\r")  # a spreadsheet runs a cell that begins with one of these
_ESCAPES = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # at the start of a row, this and * would belong to the line break before it
    "*": "{*}",
    "`": "{`}",
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "∞": r"$\infty$",
    "√": r"$\surd$",
    "‖": r"$\|$",
    "ℓ": r"$\ell$",
    "λ": r"$\lambda$",  # Unicode spells its name "lamda"
    "Λ": r"$\Lambda$",
}
_GREEK = "αβγδεζηθικμνξπρστυφχψωΓΔΘΞΠΣΦΨΩ"


@dataclass(frozen=True)
class Row:
    """What a variant's runs came to. `figures` has the 10%, 50% and 90% quantiles of the finished ones."""

    name: Name
    accelerated: bool
    statuses: Counter[str]
    figures: dict[str, Any]
    first_error: str
    untested: bool  # all its runs had tol=0, so that none could converge

    @classmethod
    def of(cls, name: Name, runs: Sequence[Run], columns: Mapping[str, str]) -> Row:
        """The row of these runs. `columns` has the record's key for each title."""
        finished, errors = [run for run in runs if not run.failed], [r.record for r in runs if r.failed]
        return cls(
            name,
            any(run.accelerated for run in finished),
            Counter(run.record["status"] for run in runs),
            {
                title: spread(np.array([run.total(key) for run in finished], float))
                for title, key in columns.items()
            },
            f" (seed {errors[0]['seed']}, {errors[0]['message']})" if errors else "",
            all(run.settings.get("tol") == 0 for run in runs),
        )


class Table:
    """Successes, medians and spread for each variant."""

    def __init__(self, runs: Mapping[Name, Sequence[Run]], has_metric: bool, is_sampled: bool) -> None:
        self._measures = ["fun", *["metric"] * has_metric]
        columns = {name: name for name in self._measures}
        columns |= {"iterations": "nit", "values": "values", "seconds": "time"}
        self._columns = columns | ({"samples": "samples"} if is_sampled else {})
        self._rows = [Row.of(name, own, self._columns) for name, own in runs.items()]
        self._several = any(len(own) > 1 for own in runs.values())

    def _cells(self, name: Callable[[str], str], number: Callable[[float, str], str]) -> list[list[str]]:
        """The header and the rows, for a reader. A column that would say only "no" or 0 is left out."""
        accelerated = any(row.accelerated for row in self._rows)
        diverged = any(row.statuses[DIVERGED] for row in self._rows)
        ranged = self._measures if self._several else []
        tested = not all(row.untested for row in self._rows)
        header = ["variant", *["accelerated"] * accelerated, *["success"] * tested, *[DIVERGED] * diverged]
        header += [text for title in self._columns for text in [title, *["10% to 90%"] * (title in ranged)]]
        lines = [list(map(name, header))]
        for row in self._rows:
            count = row.statuses.total()
            cells = [name(text_of(row.name)), *["yes" if row.accelerated else "no"] * accelerated]
            shown = ["converged"] * tested + [DIVERGED] * diverged
            cells += [f"{row.statuses[status]}/{count}" for status in shown]
            figures = []
            for title, (low, median, high) in row.figures.items():
                figures.append(number(median, _STYLES.get(title, ",.0f")))
                figures += [f"{number(low, '.3g')} to {number(high, '.3g')}"] * (title in ranged)
            lines.append(cells + (figures if row.statuses[ERROR] < count else ["-"] * len(figures)))
        return lines

    def text(self) -> str:
        """Aligned columns, and under them the ends that were not asked for."""
        rows = self._cells(str, format)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
        lines += ["Figures are medians over the runs that finished."] * self._several
        if len({row.accelerated for row in self._rows if row.statuses[ERROR] < row.statuses.total()}) > 1:
            lines.append(
                "Only some variants are accelerated. To compare like with like, give accelerate=False."
            )
        for row in self._rows:
            plain = ("converged", *["max_iter"] * row.untested)
            if ends := [f"{n} {status}" for status, n in row.statuses.items() if status not in plain]:
                lines.append(f"{text_of(row.name)}: {', '.join(ends)}{row.first_error}")
        return "\n".join(lines)

    def latex(self) -> str:
        """A tabular environment that needs no package."""
        header, *rows = [" & ".join(row) + r" \\" for row in self._cells(_escaped, _typeset)]
        opening = r"\begin{tabular}{l" + "r" * header.count(" & ") + "}"
        return "\n".join([opening, r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}", ""])

    def csv(self) -> str:
        """One value a cell, at full precision. Text is quoted, and numbers are not."""
        counted = {"converged": "converged", "diverged": DIVERGED, "errors": ERROR}
        ends = [f"{title} {share}" for title in self._measures for share in ("10%", "90%")]
        text = io.StringIO()
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerow(["variant", "accelerated", "runs", *counted, *self._columns, *ends])
        for row in self._rows:
            name = row.name
            if isinstance(name, str) and (name.startswith(_FORMULA) or name.lstrip().startswith(_FORMULA)):
                name = "'" + name
            counts = [row.statuses.total(), *(row.statuses[status] for status in counted.values())]
            figures = [quantiles[1] for quantiles in row.figures.values()]
            figures += [end for title in self._measures for end in row.figures[title][::2]]
            writer.writerow([name, "yes" if row.accelerated else "no", *counts, *map(float, figures)])
        return text.getvalue()


def _escaped(text: str) -> str:
    """LaTeX that prints the text as it is."""

    def spelt(character: str) -> str:
        if character in _GREEK:
            _, case, *_, letter = unicodedata.name(character).split()
            return f"$\\{letter.lower() if case == 'SMALL' else letter.capitalize()}$"
        kind, _, code = unicodedata.decomposition(character).partition(" ")
        if kind in ("<sub>", "<super>") and " " not in code:
            return rf"\text{kind[1:-1]}script{{{spelt(chr(int(code, 16)))}}}"
        return _ESCAPES.get(character, character)

    return re.sub("-(?=-)", "-{}", "".join(map(spelt, " ".join(text.split()))))


def _typeset(value: float, style: str) -> str:
    if not math.isfinite(value):
        return "nan" if math.isnan(value) else r"$\infty$" if value > 0 else r"$-\infty$"
    digits, _, exponent = format(value, style).replace(",", "{,}").partition("e")
    return rf"${digits} \times 10^{{{int(exponent)}}}$" if exponent else f"${digits}$"
