"""Imports point one way, and applications reach the engine only through the problems."""

import ast
from pathlib import Path

import pytest

import jaxhomotopy

PACKAGE = Path(jaxhomotopy.__file__).parent


def imported(file):
    """Every name along the dotted path of each import."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                yield from f"{getattr(node, 'module', '')}.{alias.name}".split(".")


@pytest.mark.parametrize(
    ("layer", "barred"),
    [
        ("_applications", {"_engine"}),
        ("_problems", {"_applications"}),
        ("_engine", {"_applications", "_problems"}),
        ("_jax", {"_applications", "_problems", "_engine"}),
    ],
)
def test_imports(layer, barred):
    files = list((PACKAGE / layer).rglob("*.py"))
    assert files and not [file for file in files if barred & set(imported(file))]
