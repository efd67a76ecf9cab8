"""What each release offered is still there: its names, its parameters and its flags.

``fixtures/surface-VERSION.json`` is what ``surface`` gave for that release.
"""

import inspect
import json
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path

import pytest
from typer.main import get_command

from gpmd_agent import solve
from gpmd_agent.cli.app import app

MODULES = [
    "gpmd_envs",
    "gpmd_agent",
    *(f"gpmd_agent.{name}" for name in ("regularizers", "evaluators", "theory", "sweep")),
]
# Members that no release's manual listed.
INNER = ("start", "pose", "reopen", "terms", "arguments", "by_name", "fingerprint", "name")
RELEASES = ["0.1", "0.2", "0.3"]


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
        flags = [(o, p) for p in command.params for o in p.opts + p.secondary_opts if o[0] == "-"]
        found[f"gpmd {name}"] = [[], [flag for flag, _ in flags]]
        found[f"gpmd {name}, defaults"] = [[], [f"{flag}={p.default!r}" for flag, p in flags]]
    return found


@pytest.fixture(scope="module")
def today():
    return surface()


def released(version):
    return json.loads((Path(__file__).parent / "fixtures" / f"surface-{version}.json").read_text())


@pytest.mark.parametrize("version", RELEASES)
def test_every_released_name_is_still_there(today, version):
    assert set(released(version)) - set(today) == set()


@pytest.mark.parametrize("version", RELEASES)
def test_every_released_call_still_binds_with_the_same_defaults(today, version):
    changed = set()
    for name, (positional, named) in released(version).items():
        now_positional, now_named = today[name]
        assert now_positional[: len(positional)] == positional, name
        changed |= {(name, each) for each in set(named) - set(now_named) if each[0] != "_"}
        added = {*now_positional, *now_named} - {*positional, *named}
        assert all("=" in each or each[0] in "-_" for each in added), name
    # These two defaults depend on the objective. The next test checks what they come to.
    by_objective = {("gpmd_agent.solve", "gamma=0.99"), ("gpmd_agent.solve", "tol=1e-08")}
    assert changed == (by_objective if version == "0.1" else set())


def test_a_bare_solve_has_the_first_releases_discount_and_accuracy():
    bare, spelled_out = solve("Taxi-v4"), solve("Taxi-v4", gamma=0.99, tol=1e-8)
    assert bare.value == spelled_out.value and bare.certificate.gap <= 1e-8
    assert bare.value != solve("Taxi-v4", gamma=0.98).value
