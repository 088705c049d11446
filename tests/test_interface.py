"""The public interface is kept for good. tests/stored/interface.txt only ever gains lines."""

import importlib.metadata
import inspect
from pathlib import Path

import markovgls as mg


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(inspect.Signature(bare))


def members(name, cls):
    made_by_users = issubclass(cls, mg.Covariance) or cls in (
        mg.Estimator,
        mg.Likelihood,
        mg.Stream,
    )
    yield name + (signature(cls) if made_by_users and cls is not mg.Covariance else "")
    if issubclass(cls, mg.Covariance) and cls is not mg.Covariance:
        return
    for member in sorted({*vars(cls), *inspect.get_annotations(cls)}):
        if not member.startswith("_") or member == "__call__":
            value = getattr(cls, member, None)
            is_method = inspect.isfunction(value) or inspect.ismethod(value)
            yield f"{name}.{member}{signature(value) if is_method else ''}"


def interface():
    values = {name: getattr(mg, name) for name in mg.__all__}
    values |= {f"design.{name}": getattr(mg.design, name) for name in mg.design.__all__}
    for name, value in values.items():
        if inspect.isclass(value):
            yield from members(name, value)
        else:
            yield name + (signature(value) if callable(value) else "")


def test_signatures_are_pinned():
    pinned = (Path(__file__).parent / "stored" / "interface.txt").read_text().splitlines()
    assert list(interface()) == pinned


def test_nothing_else_looks_public():
    assert {name for name in vars(mg) if not name.startswith("_")} - {"include"} <= set(mg.__all__)


def test_the_version_is_that_of_the_distribution():
    assert mg.__version__ == importlib.metadata.version("markovgls")
