"""Real processes, stopped at bad moments. Each stops itself, so nothing depends on timing."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

from gpmd_agent import GPMD
from gpmd_agent.cli.app import app

FAULTY = """
import os, signal, sys
from gpmd_agent.cli import main
from gpmd_envs.numerics.simulator import TableSimulator
import numpy.lib.format

owner, name, at, fault = {fault}
real, calls = getattr(owner, name), []

def faulty(*args, **kwargs):
    calls.append(None)
    if len(calls) == at:
        if fault is None:
            raise OSError(28, "No space left on device")
        os.kill(os.getpid(), fault)
    return real(*args, **kwargs)

setattr(owner, name, faulty)
main()
"""
TRAIN = [
    "train",
    "gpmd/Inventory-v0",
    "--gamma",
    "0.9",
    "--seed",
    "1",
    "--timesteps",
    "1e6",
    "--out",
    "run",
]


def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "status"),
    [
        ("TableSimulator, 'look_ahead', 9, signal.SIGINT", 130),
        ("TableSimulator, 'look_ahead', 9, signal.SIGTERM", 130),
        ("TableSimulator, 'look_ahead', 9, signal.SIGKILL", -signal.SIGKILL),
        ("numpy.lib.format, 'write_array', 100, signal.SIGKILL", -signal.SIGKILL),
        ("os, 'fsync', 9, None", 2),
    ],
    ids=[
        "ctrl-c",
        "terminated",
        "killed in training",
        "killed in a save",
        "disk full",
    ],
)
def test_the_last_checkpoint_opens_and_resume_finishes_the_run(tmp_path, fault, status):
    # A shell script starts a background job with SIGINT ignored.
    handler = "SIG_IGN" if "SIGTERM" in fault else "default_int_handler"
    program = f"import signal; signal.signal(signal.SIGINT, signal.{handler})"
    program += FAULTY.format(fault=fault)
    stopped = python("-c", program, *TRAIN, "--checkpoint-every", "0", cwd=tmp_path)
    assert stopped.returncode == status and "Traceback" not in stopped.stderr
    unbroken = GPMD("gpmd/Inventory-v0", gamma=0.9, seed=1).learn(10**6)
    assert 0 < len(GPMD.load(tmp_path / "run/agent.zip").history) < len(unbroken.history)

    assert CliRunner().invoke(app, ["train", str(tmp_path / "run"), "--resume"]).exit_code == 0
    resumed = GPMD.load(tmp_path / "run/agent.zip")
    np.testing.assert_array_equal(resumed.q, unbroken.q)
    assert resumed.num_timesteps == unbroken.num_timesteps and not list(tmp_path.glob("run/.*"))


BUILD = "import gymnasium, gpmd_envs; print(gymnasium.make('gpmd/RandomMDP-v0').unwrapped.mdp)"


def test_the_first_run_says_that_it_compiles_and_the_second_does_not(tmp_path):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    said = [
        "compiling" in python("-c", BUILD, env=environment, check=True).stderr for _ in range(2)
    ]
    assert said == [True, False]


def test_kernels_work_where_no_cache_can_be_written():
    # Permissions do not bind root, so the refusal is made where Numba tests each folder.
    refuse = (
        "import tempfile\ndef refuse(**_): raise PermissionError\ntempfile.TemporaryFile = refuse\n"
    )
    result = python("-c", refuse + BUILD, check=True)
    assert "200,000 outcomes" in result.stdout and "compiling" in result.stderr
