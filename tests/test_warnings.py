"""Every warning has a class that users can filter."""

import ast
import re
import warnings
from pathlib import Path

import pytest

import gpmd_agent
import gpmd_envs
from gpmd_agent import GPMDWarning, ReadingWarning, RuleWarning, fit

CLASSES = {kind.__name__ for kind in GPMDWarning.__subclasses__()}


def nodes():
    for package in (gpmd_agent, gpmd_envs):
        for path in Path(package.__file__).parent.rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                yield path, node


def calls_of_warn():
    for path, node in nodes():
        if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] == "warn":
            yield f"{path}:{node.lineno}", node.args


def texts_in(nodes):
    return [x.value for x in nodes if isinstance(x, ast.Constant) and isinstance(x.value, str)]


def test_no_call_of_warn_lacks_a_class():
    calls = {place: map(ast.unparse, given[1:2]) for place, given in calls_of_warn()}
    # A call that passes on a class which was chosen elsewhere names its variable "category".
    allowed = {*CLASSES, "category"}
    assert calls
    assert [place for place, given in calls.items() if not allowed.intersection(given)] == []


def test_the_manuals_table_has_each_class_and_quotes_real_messages():
    page = (Path(__file__).parents[1] / "docs" / "warnings.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `(\w+)` \| (.*?) \|", page, re.MULTILINE)
    assert {name for name, _ in rows} == CLASSES
    source = "\n".join(texts_in(node for _, node in nodes()))
    quotes = [quote for _, cell in rows for quote in re.findall('"(.*?)"', cell)]
    assert [quote for quote in quotes if quote not in source] == []


def test_every_class_is_exported():
    assert {*CLASSES, "GPMDWarning"} <= set(gpmd_agent.__all__)
    assert issubclass(GPMDWarning, UserWarning)


def test_a_filter_on_one_class_leaves_the_others_alone():
    log = {"state": [0] * 40, "action": [0, 1] * 20, "reward": [0, 1] * 20, "note": ["a"] * 40}
    with warnings.catch_warnings():
        warnings.simplefilter("error", ReadingWarning)
        warnings.simplefilter("ignore", RuleWarning)
        with pytest.raises(ReadingWarning, match="ignored the column"):
            fit(log, bandit=True)
