"""The manual's examples run, one page at a time, and its links lead somewhere."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

from gpmd_agent.cli.app import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = {"index.md", "simulators.md", "trees.md", "tuning.md"}
EXAMPLE = re.compile(r"```(python|console)\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW_PAGES))
        for page in PAGES
        if EXAMPLE.search(page.read_text())
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    names = {"__name__": "manual"}
    for kind, code in EXAMPLE.findall(page.read_text()):
        if kind == "python":
            exec(compile(code, page.name, "exec"), names)
        for script in re.findall(r"^\$ python (examples/.*)", code, re.MULTILINE):
            runpy.run_path(script, run_name="__main__")
        for command in re.findall(r"^\$ gpmd (.*)", code, re.MULTILINE):
            result = CliRunner().invoke(app, shlex.split(command), catch_exceptions=False)
            assert result.exit_code == 0, result.output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("name", ["gambler", "car_rental", "admission"])
def test_a_textbook_example_finds_the_answer_that_it_asserts(name):
    assert runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["solution"].certificate.gap < 1e-7


@pytest.mark.slow
def test_the_depots_example_keeps_its_fill_rate():
    rule, learned = runpy.run_path(str(ROOT / "examples" / "depot.py"))["main"](2e6)
    assert max(rule.costs[0], learned.costs[0]) < 0.52 and learned.value > rule.value


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "steps"), [("joint_orders", 2e5), ("suppliers", 1e5), ("bakeries", 6e4)]
)
def test_an_example_with_amounts_beats_its_rule(name, steps):
    results = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](steps)
    for result in results if isinstance(results, list) else [results]:
        assert result.gain_interval[0] > 0.02 * abs(result.value)


def test_the_simpy_example_beats_admitting_all():
    assert runpy.run_path(str(ROOT / "examples" / "simpy_ward.py"))["main"](8000) > 3


@pytest.mark.slow
def test_the_simulators_example_beats_its_heuristic():
    assert runpy.run_path(str(ROOT / "examples" / "perishables.py"))["low"] > 0.3
