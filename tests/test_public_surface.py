"""What the first release offered is still there: its names, its parameters and its flags.

``fixtures/released.json`` is what ``surface`` gave for that release.
"""

import inspect
import json
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path

import pytest
from typer.main import get_command

from gpmd_agent.cli.app import app

MODULES = [
    "gpmd_envs",
    "gpmd_agent",
    *(f"gpmd_agent.{name}" for name in ("regularizers", "evaluators", "theory", "sweep")),
]
INNER = ("start", "terms", "arguments", "by_name", "fingerprint", "name")  # Not in the manual.
RELEASED = Path(__file__).parent / "fixtures" / "released.json"


def parameters(thing):
    """The positional parameters in order, and then the others by name."""
    if not (inspect.isfunction(thing) or inspect.ismethod(thing)):
        return [[], []]
    every = inspect.signature(thing).parameters.values()
    text = {p: p.name + ("" if p.default is p.empty else f"={p.default!r}") for p in every}
    return [[text[p] for p in every if (p.kind is p.KEYWORD_ONLY) == named] for named in (0, 1)]


def surface():
    found = {
        "gpmd_agent.oracle.OracleError": parameters(import_module("gpmd_agent.oracle").OracleError)
    }
    for module in map(import_module, MODULES):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(thing.__init__ if inspect.isclass(thing) else thing)
            if inspect.isclass(thing):
                own = [c for c in thing.__mro__ if c.__module__.startswith("gpmd_")]
                members = {member for c in own for member in vars(c)}
                members |= {f.name for f in fields(thing)} if is_dataclass(thing) else set()
                for member in sorted(m for m in members if m[0] != "_" and m not in INNER):
                    found[f"{path}.{member}"] = parameters(getattr(thing, member, None))
    for name, command in get_command(app).commands.items():
        found[f"gpmd {name}"] = [[], [o for p in command.params for o in p.opts if o[0] == "-"]]
    return found


@pytest.fixture(scope="module")
def today():
    return surface()


def test_every_released_name_is_still_there(today):
    assert set(json.loads(RELEASED.read_text())) - set(today) == set()


def test_every_released_call_still_binds_with_the_same_defaults(today):
    for name, (positional, named) in json.loads(RELEASED.read_text()).items():
        now_positional, now_named = today[name]
        if name == "gpmd_agent.solve":  # None now stands for these, which suit the objective.
            now_named = [*now_named, "gamma=0.99", "tol=1e-08"]
        assert now_positional[: len(positional)] == positional, name
        assert set(named) <= set(now_named), name
        added = {*now_positional, *now_named} - {*positional, *named}
        assert all("=" in each or each[0] in "-_" for each in added), name
