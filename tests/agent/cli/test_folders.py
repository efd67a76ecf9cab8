"""Whatever happens to a command, one run is whole, and no other file changes."""

import json
import os
import shutil
from itertools import count
from pathlib import Path

import pytest
from typer.testing import CliRunner

from gpmd_agent import load
from gpmd_agent.cli import fit as fit_command
from gpmd_agent.cli import train as train_command
from gpmd_agent.cli.app import app
from gpmd_agent.cli.output import settle

PUMP = Path(__file__).parents[3] / "examples" / "pump"
TRAIN = "train FrozenLake-v1 --seed 0 --timesteps 500 --out run"
COMMANDS = {
    "train": "train FrozenLake-v1 --seed 1 --timesteps 400 --checkpoint-every 0 --out run",
    "solve": f"solve {PUMP}.csv --out run",
    "fit": f"fit {PUMP}_log.csv --predict new.csv --out run",
    "distill": "distill plan --leaves 2 --out run",
}
CHANGES = "replace", "rename", "unlink", "link", "mkdir", "rmdir", "fsync"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("new.csv").write_text("id,state\n1,good\n")


def gpmd(line):
    return CliRunner().invoke(app, line.split())


def files(folder="run"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def before_each_change(monkeypatch, call):
    """``call`` runs before each change to the file system, except for its own."""
    busy = []

    def wrapped(real):
        def changing(*arguments, **options):
            if not busy:
                busy.append(True)
                try:
                    call()
                finally:
                    busy.clear()
            return real(*arguments, **options)

        return changing

    for name in CHANGES:
        monkeypatch.setattr(os, name, wrapped(getattr(os, name)))


@pytest.fixture
def earlier():
    gpmd(f"solve {PUMP}.csv --out plan")
    gpmd(TRAIN)
    Path("run/notes.txt").write_text("mine")
    return files()


@pytest.mark.parametrize("command", COMMANDS)
def test_a_kill_before_any_change_leaves_one_whole_run(command, earlier, monkeypatch):
    numbers = count()
    with monkeypatch.context() as patch:
        before_each_change(patch, lambda: shutil.copytree("run", f"killed/{next(numbers)}"))
        assert gpmd(COMMANDS[command] + " --overwrite").exit_code == 0
    new = files()
    assert new.keys() == {"notes.txt", *json.loads(new["run.json"])["files"]}
    assert not Path("run/.gpmd").exists()
    killed = list(Path("killed").iterdir())
    torn = [folder for folder in killed if files(folder) not in (earlier, new)]
    assert len(killed) > 25 and len(torn) < 12  # Only between the last renames.
    for folder in killed:
        settle(folder)
        assert files(folder) in (earlier, new)


def test_a_failure_of_any_change_leaves_one_whole_run(earlier, monkeypatch):
    monkeypatch.setattr("gpmd_agent.cli.solve.draw", lambda path, *_: path.write_text("figure"))
    shutil.copytree("run", "saved")
    kept = 0
    for failing in count():
        calls = count()

        def fail(calls=calls, failing=failing):
            if next(calls) == failing:
                raise OSError(28, "No space left on device")

        with monkeypatch.context() as patch:
            before_each_change(patch, fail)
            status = gpmd(COMMANDS["solve"] + " --overwrite").exit_code
        found = files()
        kept += found == earlier
        if found == earlier:
            assert status == 2
        else:
            assert found.keys() == {"notes.txt", *json.loads(found["run.json"])["files"]}
            assert "agent.zip" not in found and found["figure.png"] == b"figure"
        if next(calls) <= failing:
            break
        shutil.rmtree("run")
        shutil.copytree("saved", "run")
    assert kept > 15


def test_a_mistyped_flag_leaves_the_earlier_run_and_no_new_folder(earlier):
    assert "cots" in gpmd(f"{TRAIN} --budget cots=1 --overwrite").stderr
    assert files() == earlier and not Path("run/.gpmd").exists()
    assert gpmd("train FrozenLake-v1 --budget cots=1").exit_code == 2
    assert not Path("runs").exists()


def test_the_users_files_are_neither_an_earlier_run_nor_ever_replaced():
    Path("data").mkdir()
    shutil.copy(f"{PUMP}_log.csv", "data/history.csv")
    log = files("data")["history.csv"]
    assert gpmd("fit data/history.csv --predict new.csv --out data").exit_code == 0
    refused = gpmd("fit data/history.csv --predict data/decisions.csv --out data --overwrite")
    assert "decisions.csv is an input" in refused.stderr
    refused = gpmd("train FrozenLake-v1 --out data --overwrite")
    assert "history.csv is not a file of an earlier run" in refused.stderr
    assert gpmd("fit data/history.csv --out data --overwrite").exit_code == 0
    assert files("data")["history.csv"] == log and "decisions.csv" not in files("data")


@pytest.mark.parametrize("command", COMMANDS)
def test_a_folder_whose_record_lists_no_files_is_known_by_their_contents(command):
    gpmd(f"solve {PUMP}.csv --out plan")
    gpmd(COMMANDS[command])
    record = json.loads(Path("run/run.json").read_text())
    del record["files"]
    Path("run/run.json").write_text(json.dumps(record))
    Path("run/history.csv").write_text("state,action,reward\n")
    assert gpmd(COMMANDS["solve"] + " --overwrite").exit_code == 0
    assert files().keys() == files("plan").keys() | {"history.csv"}


def test_a_folder_in_use_is_refused(monkeypatch):
    real, errors = fit_command.fit, []

    def fitting(*arguments, **options):
        errors.append(gpmd(TRAIN + " --overwrite").stderr)
        return real(*arguments, **options)

    monkeypatch.setattr(fit_command, "fit", fitting)
    assert gpmd(COMMANDS["fit"]).exit_code == 0
    assert "in use by another run" in errors[0] and "agent.zip" not in files()


def test_a_tree_of_the_earlier_policy_is_moved_aside():
    assert "tree" not in gpmd(COMMANDS["solve"]).stdout
    for aside in ("outdated-tree", "outdated-tree-2"):
        gpmd("distill run --leaves 2")
        tree = files("run/tree")
        assert "is out of date" in gpmd(COMMANDS["solve"] + " --overwrite").stdout
        assert not Path("run/tree").exists() and files(f"run/{aside}") == tree


@pytest.mark.parametrize("overwrite", ["", " --overwrite"])
def test_resume_after_a_kill_before_the_first_checkpoint_starts_again(overwrite, monkeypatch):
    if overwrite:
        gpmd(COMMANDS["solve"])
    real = train_command._new_agent

    def killed_here(*arguments):
        shutil.copytree("run", "killed")
        return real(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(train_command, "_new_agent", killed_here)
        gpmd(f"{TRAIN} --gamma 0.9{overwrite}")
    assert "starts again" in gpmd("train killed --resume").stdout
    assert files("killed").keys() == files().keys()
    assert (load("killed/agent.zip").q == load("run/agent.zip").q).all()


def test_a_training_that_fails_keeps_its_checkpoint_beside_the_earlier_run(earlier, monkeypatch):
    def failing(*arguments):
        raise OSError("the report failed")

    with monkeypatch.context() as patch:
        patch.setattr(train_command, "write_results", failing)
        assert "--resume continues the new run" in gpmd(COMMANDS["train"] + " --overwrite").stderr
    assert files() == earlier
    assert gpmd("train run --resume").exit_code == 0
    assert load("run/agent.zip").seed == 1 and not Path("run/.gpmd").exists()
