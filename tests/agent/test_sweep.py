import os

import pytest

from gpmd_agent.sweep import Sweep, SweepError


def make_run():
    """A local function travels by value, as one in a script does."""

    def run(seed, fail=None):
        from gpmd_agent import GPMD

        if fail == "raise":
            raise ArithmeticError("no good")
        if fail == "die":
            os._exit(1)
        agent = GPMD("gpmd/RiverSwim-v0", gamma=0.9, seed=seed).learn(200_000)
        return {
            "q": agent.q,
            "process": os.getpid(),
            "threads": os.environ.get("NUMBA_NUM_THREADS"),
        }

    return run


SEEDS = [{"seed": seed} for seed in range(6)]


@pytest.mark.parametrize(("fail", "jobs"), [("raise", 1), ("die", 2)])
def test_a_failed_run_loses_no_other_and_stored_runs_are_not_repeated(tmp_path, fail, jobs):
    with pytest.raises(SweepError, match=f"(?s)1 of 7 runs failed.*'fail': '{fail}'"):
        Sweep(tmp_path, jobs).run(make_run(), [*SEEDS[:3], {"seed": 0, "fail": fail}, *SEEDS[3:]])

    def run(seed):
        return "new"

    results = Sweep(tmp_path).run(run, [*SEEDS, {"seed": 6}])
    assert [result == "new" for result in results] == [False] * 6 + [True]


@pytest.mark.slow
def test_processes_and_a_dask_cluster_give_the_local_numbers(tmp_path):
    from distributed import LocalCluster
    from joblib import cpu_count

    local = Sweep(tmp_path / "local").run(make_run(), SEEDS)
    pooled = Sweep(tmp_path / "pooled", jobs=2).run(make_run(), SEEDS)
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        remote = Sweep(tmp_path / "remote", scheduler=cluster.scheduler_address).run(
            make_run(), SEEDS
        )
    for results in (pooled, remote):
        assert [result["q"] for result in results] == [result["q"] for result in local]
        assert os.getpid() not in {result["process"] for result in results}
    assert {result["threads"] for result in pooled} == {
        os.environ.get("NUMBA_NUM_THREADS", str(max(1, cpu_count() // 2)))
    }


@pytest.mark.slow
@pytest.mark.parametrize("restarted", [True, False])
def test_a_run_that_kills_a_dask_worker_ends_the_sweep_with_its_name(
    tmp_path, monkeypatch, restarted
):
    from distributed import LocalCluster

    def run(number):
        return os._exit(1) if number == 2 else os.getpid()

    # The worker dies four times, as soon as it is up, which can take minutes on a busy machine.
    monkeypatch.setattr("gpmd_agent.sampling.workers._PATIENCE", 600 if restarted else 1)
    settings = [{"number": number} for number in range(4)]
    with LocalCluster(
        n_workers=int(restarted), threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        sweep = Sweep(tmp_path, scheduler=cluster.scheduler_address)
        failed = "1 of 4.*'number': 2" if restarted else "4 of 4.*no worker"
        with pytest.raises(SweepError, match=f"(?s){failed}"):
            sweep.run(run, settings)
    if restarted:
        assert os.getpid() not in Sweep(tmp_path).run(run, settings[:2] + settings[3:])
