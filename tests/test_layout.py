"""Imports point one way, lazy and typing-only ones too."""

import ast
import graphlib
import inspect
from pathlib import Path

import markovgls as mg

PACKAGE = Path(mg.__file__).parent
LAYERS = [
    "_runtime",
    "_convert _linalg",
    "_state",
    "_covariance",
    "_inputs",
    "_products _engines",
    "_solve",
    "_prediction",
    "_estimation",
    "_results",
    "_fit _curve_fit _formula _factor _accuracy _each design",
    "_streaming",
    "__init__ __main__",
]
HEIGHT = {name: i for i, layer in enumerate(LAYERS) for name in layer.split()}


def imports():
    """Each module, as a tuple of names, and the package's modules that it imports."""
    files = {
        path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")
    }
    graph = {module: set() for module in files if module[0] != "_kernels"}
    for module, found in graph.items():
        for node in ast.walk(ast.parse(files[module].read_text())):
            if isinstance(node, ast.Import):
                assert not any(alias.name.startswith("markovgls") for alias in node.names), module
            elif isinstance(node, ast.ImportFrom) and (node.module or "").startswith("_kernels"):
                continue
            elif isinstance(node, ast.ImportFrom) and node.level:
                base = (*module[: -node.level], *(node.module or "").split("."))
                base = tuple(filter(None, base))
                for alias in node.names:
                    options = (*base, alias.name), base, (*base, "__init__")
                    found.add(next(option for option in options if option in files))
            elif isinstance(node, ast.ImportFrom):
                assert not node.module.startswith("markovgls"), module
    return graph


def test_imports_point_down():
    graph = imports()
    upward = [(a, b) for a in graph for b in graph[a] if HEIGHT[b[0]] > HEIGHT[a[0]]]
    assert upward == []
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_few_files_stand_at_the_top():
    assert len([path for path in PACKAGE.iterdir() if path.is_file()]) <= 11


def test_the_source_of_every_public_name_can_be_shown():
    for name in mg.__all__:
        if callable(value := getattr(mg, name)):
            assert f" {name}" in inspect.getsource(value)
