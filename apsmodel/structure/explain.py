"""What was found in a problem, and how it will be solved."""

from __future__ import annotations

from apsmodel.structure.structure import Structure


class Explanation(str):
    """Text that is typeset in a notebook."""


def explain(structure: Structure, form: str, subsolver: str, notes: list[str]) -> Explanation:
    """`notes` are further lines, such as what is sampled."""
    lines = [f"minimise {structure.objective}", f"form: {form}", f"subsolver: {subsolver}"]
    return Explanation("\n".join(lines + [f"{part.source}: {part.role}" for part in structure.parts] + notes))
