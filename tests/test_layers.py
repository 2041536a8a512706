"""Imports point only down the list in docs/architecture.md."""

import ast
from pathlib import Path

import torch_gsbog

LAYERS = [
    {"errors", "fingerprint", "memory"},
    {"ops", "checks"},
    {"costs"},
    {"problem"},
    {"metrics", "duality"},
    {"bridge"},
    {"learn", "exact"},
    {"nn"},
    {"io", "plot"},
    {"applications"},
    {"datasets"},
    {"tracking", "transforms"},
    {"cli"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            base = [node.module] if isinstance(node, ast.ImportFrom) else []
            for alias in node.names:
                top, *rest = ".".join([*base, alias.name]).split(".")
                if top == "torch_gsbog" and rest and rest[0] in HEIGHT:
                    yield rest[0]


def test_imports_point_down():
    root = Path(torch_gsbog.__file__).parent
    upward = []
    for path in set(root.rglob("*.py")) - {root / "__init__.py"}:
        own = path.relative_to(root).parts[0].removesuffix(".py")
        others = set(imported_packages(path)) - {own}
        upward += [(path.name, other) for other in others if HEIGHT[other] >= HEIGHT[own]]
    assert upward == []
