"""Imports run one way."""

import ast
from pathlib import Path

import pytest

import apsmodel

ROOT = Path(apsmodel.__file__).parent
ORDER = ["errors", "scheme", "linalg", "language", "atoms", "tracing", "structure", "subsolvers", "bridges"]
ORDER += ["models", "steps", "acceleration", "verdict", "oracles", "sweeps", "uncertainty", "solving"]
ORDER += ["scipy_method", "studies", "cli", "__main__", "__init__"]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "apsmodel":
            yield from node.module.split(".")[1:2] or [alias.name for alias in node.names]


@pytest.mark.parametrize("path", sorted(ROOT.rglob("*.py")), ids=lambda path: str(path.relative_to(ROOT)))
def test_a_module_imports_only_earlier_layers(path):
    layer = path.relative_to(ROOT).parts[0].removesuffix(".py")
    allowed = {layer} if layer == "scheme" else set(ORDER[: ORDER.index(layer) + 1])
    assert set(imported(path)) <= allowed
