"""The stubs by which mypy checks calls of the kernels, against the kernels' sources."""

import ast
import re
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[2] / "src"
DEFINITION = re.compile(r"^ *(?:def|cpdef) (?:\w+ )?(\w+)\(((?:[^()]|\([^()]*\))*)\)", re.MULTILINE)


def with_includes(name):
    text = (SOURCE / "_kernels" / name).read_text()
    return re.sub(r'^include "(.*)"', lambda match: with_includes(match[1]), text, flags=re.M)


def signatures(text):
    """Return each function's name, and the names of its parameters, with "=" for a default."""
    for name, parameters in DEFINITION.findall(text):
        plain = re.sub(r"\[.*?\]|\(.*?\)| not None", " ", parameters).split(",")
        if name not in ("__cinit__", "__dealloc__"):
            parts = (x.partition("=") for x in plain if x.strip())
            yield name, [typed.split()[-1] + sign for typed, sign, _ in parts]


@pytest.mark.parametrize("module", ["baseline", "climber", "scalar"])
def test_a_stub_has_the_signatures_of_its_source(module):
    tree = ast.parse((SOURCE / "markovgls" / "_kernels" / f"{module}.pyi").read_text())
    for node in ast.walk(tree):
        if isinstance(node, ast.arg):
            node.annotation = None
    stub, source = ast.unparse(tree), with_includes(f"{module}.pyx")
    assert sorted(signatures(stub)) == sorted(signatures(source))
    assert len(list(signatures(stub))) > 10
