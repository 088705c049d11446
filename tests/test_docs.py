"""The docs and the examples say what the code does."""

import doctest
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import markovgls as mg

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SNIPPET = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * ("MCMC" in page.read_text()))
        for page in PAGES
        if "```python" in page.read_text()
    ],
)
def test_snippets(page, capsys):
    names = {}
    for code, shown in SNIPPET.findall(page.read_text()):
        exec(code, names)
        assert capsys.readouterr().out.split() == shown.split()


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_public_name_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    assert [
        name for name in mg.__all__ + mg.design.__all__ if not re.search(rf"[`.]{name}\b", text)
    ] == []


def test_docstring_examples():
    finder, runner = doctest.DocTestFinder(), doctest.DocTestRunner()
    for name in mg.__all__:
        if callable(value := getattr(mg, name)):
            for test in finder.find(value, name, module=False, globs={"mg": mg, "np": np}):
                runner.run(test)
    assert runner.tries > 20
    assert not runner.failures


def run_example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_quickstart(capsys):
    names = run_example("quickstart")
    assert (np.abs(names["res"].params - names["truth"]) < 3 * names["res"].bse).all()
    assert "std err" in capsys.readouterr().out


def test_co2():
    res = run_example("co2")["res"]
    first, last = res.fittedvalues.iloc[[0, -1]]
    assert res.params["per year"] == pytest.approx((last - first) / 43.75, rel=0.05)
    assert Path("co2.png").exists()


def test_kriged_map():
    names = run_example("kriged_map")
    in_the_lake = np.hypot(*(names["grid"] - [0.65, 0.4]).T) < 0.05
    assert names["std"][in_the_lake].min() > 3 * np.median(names["std"])
    assert Path("kriged-map.png").exists()


def test_mpi_reduce(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    res = run_example("mpi_reduce")["whole"].result()
    assert res.nobs == 400_000
    assert (np.abs(res.params - [1, 0.5]) < 3 * res.bse).all()


@pytest.mark.slow
def test_paper_experiment(capsys):
    studies = run_example("paper_experiment")["studies"]
    assert capsys.readouterr().out in (ROOT / "docs" / "choosing-m.md").read_text()
    # Median efficiencies at m = 0, 1, 2 and 4, found by dense algebra.
    for family, expected in {
        "exp(−aτ²)": [0.772, 0.824, 0.891, 0.950],
        "exp(−aτ²) cos bτ": [0.543, 0.642, 0.805, 0.936],
        "exp(−aτ) cos bτ": [0.980, 0.977, 0.999, 1.000],
    }.items():
        found = [s.efficiency[[2, 3, 4, 6]] for s in studies["equidistant", "polynomials", family]]
        assert np.median(found, axis=0) == pytest.approx(expected, abs=6e-4)


def test_trend_map():
    names = run_example("trend_map")
    ratios = (names["fits"].params[1] - names["warming"]) / names["fits"].bse[1]
    assert 0.9 < ratios.std() < 1.15
    assert Path("trend-map.png").exists()


def test_step_search():
    names = run_example("step_search")
    assert abs(names["found"] - 1800) < 3
    assert names["scan"].pvalue < 0.01
    assert Path("step-search.png").exists()
