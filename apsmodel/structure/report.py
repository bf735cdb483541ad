"""Lay an explanation out as plain text, Markdown and LaTeX."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass

_WIDTH, _LEFT = 100, 44  # of the page, and the most for a table's first column
_GLUE = "\0"
_ROWS = 20  # a longer table is cut short


@dataclass(frozen=True)
class Section:
    """A heading, a table of two columns, and sentences. In typeset text, formulas stand between dollars."""

    heading: str
    rows: Sequence[tuple[str, str]] = ()
    sentences: Sequence[str] = ()

    @property
    def table(self) -> list[tuple[str, str]]:
        """The rows that are shown."""
        rows = list(dict.fromkeys(self.rows))
        return (
            rows if len(rows) <= _ROWS else [*rows[: _ROWS - 2], ("…", f"and {len(rows) - _ROWS + 2} more")]
        )


class Explanation(str):
    """Text that shows itself without quotes, and is typeset in a notebook."""

    _typeset: Sequence[Section] = ()

    @classmethod
    def of(cls, write: Callable[[bool], Sequence[Section]]) -> Explanation:
        """From the function that writes the sections, typeset or not."""
        explanation = cls("\n\n".join(map(_plain, write(False))).replace(_GLUE, " "))
        explanation._typeset = write(True)
        return explanation

    def __repr__(self) -> str:
        return str(self)

    def _repr_markdown_(self) -> str:
        return "\n\n".join(map(_markdown, self._typeset))

    def _repr_latex_(self) -> str:
        body = r" \\[1ex] ".join(map(_latex, self._typeset))
        return rf"$$\begin{{array}}{{l}} {body} \end{{array}}$$"


def unbroken(formula: str) -> str:
    """A plain-text formula that is never wrapped, so that it can be read and searched for."""
    return formula.replace(" ", _GLUE)


def _wrapped(text: str, first: str, indent: int) -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=first,
        subsequent_indent=" " * indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _plain(section: Section) -> str:
    lines, rows = [section.heading], section.table
    width = 5 + max((len(left) for left, _ in rows if len(left) <= _LEFT), default=3)
    for left, right in rows:
        if len(left) > _LEFT:
            lines.append(f"  {left}")
            left = ""
        lines.append(_wrapped(right, f"  {left}".ljust(width), width))
    return "\n".join(lines + [_wrapped(sentence, "  ", 2) for sentence in section.sentences])


def _markdown(section: Section) -> str:
    rows = [f"- {left} &emsp; {right}" for left, right in section.table]
    return "\n\n".join(filter(None, [f"**{section.heading}**", "\n".join(rows), " ".join(section.sentences)]))


def _latex(section: Section) -> str:
    lines = [rf"{_mixed(left)} \quad {_mixed(right)}" for left, right in section.table]
    for sentence in section.sentences:
        lines += map(_mixed, [sentence] if "$" in sentence else textwrap.wrap(sentence, _WIDTH))
    return r" \\ \quad ".join([_mixed(section.heading).replace(r"\text{", r"\textbf{"), *lines])


def _mixed(text: str) -> str:
    """Words with formulas between dollars, as one formula."""
    pieces = text.split("$")
    for k in range(0, len(pieces), 2):
        words = re.sub(r"[\\{}]", "", pieces[k])
        pieces[k] = re.sub(r"([_%&#])", r"}\\\1\\text{", rf"\text{{{words}}}") if words else ""
    return "".join(pieces)
