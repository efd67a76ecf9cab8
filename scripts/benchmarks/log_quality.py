"""Does the interval for the gain of `fit` cover the truth, and how much memory does a log take?

Each log takes the optimal action 60% of the time, and otherwise any. The exact gain comes from the
task's table, with the fitted policy played as `predict` plays it. The script fails if the interval
covers it in fewer than 93% of a full set of runs.
"""

import csv
import multiprocessing
import resource
import sys
import time
import warnings
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent import fit, solve
from gpmd_agent.sweep import Sweep, sweep_parser
from gpmd_envs import TabularMDP
from gpmd_envs.models.model import table_simulator
from gpmd_envs.numerics.arrays import cumulated
from gpmd_envs.play.wrappers import time_limit

TASKS, SIZES, RUNS = ("FrozenLake-v1", "Taxi-v4", "gpmd/Inventory-v0"), (50, 2000), 200
GAMMA, ROWS = 0.99, 10_000_000


def play(mdp: TabularMDP, policy: Any, episodes: int, limit: int, seed: int) -> dict[str, Any]:
    """All episodes side by side, so that the log comes out sorted by step."""
    rng = np.random.default_rng(seed)
    simulator = table_simulator(mdp)
    steps = []
    state = rng.choice(mdp.n_states, episodes, p=mdp.initial)
    episode = np.arange(episodes)
    for t in range(limit):
        action = (cumulated(policy)[state] < rng.random((len(state), 1))).sum(axis=1)
        outcome, reward = simulator.step(state * mdp.n_actions + action, seed * limit + t, 0)
        following = mdp.outcomes.successors[outcome]
        ends = mdp.dynamics.targets[outcome] == mdp.n_states
        steps.append((episode, np.full(len(state), t), state, action, reward, following, ends))
        state = following[~ends].astype(np.int64)
        episode = episode[~ends]
    names = "episode", "step", "state", "action", "reward", "next_state", "terminated"
    return dict(zip(names, map(np.concatenate, zip(*steps, strict=True)), strict=True))


def intervals(task: str, episodes: int, runs: int, optimal: float) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore")
    mdp = TabularMDP.from_env(task)
    limit = time_limit(gym.make(task))
    behaviour = optimal * solve(mdp, gamma=GAMMA).policy + (1 - optimal) * mdp.uniform_policy()
    found = []
    for seed in range(runs):
        result = fit(play(mdp, behaviour, episodes, limit, seed), gamma=GAMMA)
        policy = 1e-12 * mdp.uniform_policy()  # For a state in which no logged action is available.
        policy[:, np.array(result.actions)] += result.action_probabilities(np.arange(mdp.n_states))
        exact = mdp.initial @ (mdp.values(policy, GAMMA) - mdp.values(behaviour, GAMMA))
        low, high = result.gain_interval
        found.append({"exact": exact, "gain": result.gain, "low": low, "high": high})
    return found


def write_shuffled(path: Path, rows: int) -> None:
    mdp = TabularMDP.from_env("gpmd/Inventory-v0")
    log = play(mdp, mdp.uniform_policy(), rows // 20, 20, 0)
    with path.open("w") as file:
        print(*log, sep=",", file=file)
        for piece in np.array_split(np.random.default_rng(0).permutation(rows), 100):
            columns = {name: column[piece].tolist() for name, column in log.items()}
            columns["episode"] = [f"shop {number}" for number in columns["episode"]]
            csv.writer(file).writerows(zip(*columns.values(), strict=True))


def footprint(path: Path) -> tuple[float, float]:
    """The seconds of ``fit``, and the peak memory of its whole process in GB."""
    started = time.perf_counter()
    fit(path)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.perf_counter() - started, peak / (1e9 if sys.platform == "darwin" else 1e6)


def main() -> None:
    parser = sweep_parser(__doc__, "results/log_quality", seeds=RUNS)
    parser.add_argument(
        "--optimal", type=float, default=0.6, help="the logger's share of best actions"
    )
    parser.add_argument("--rows", type=int, default=ROWS, help="of the large log; 0 for none")
    args = parser.parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    runs = 2 if args.quick else args.seeds
    rows = []
    cases: list[dict[str, Any]] = [
        {"task": task, "episodes": size}
        for task, size in product(TASKS, SIZES[: 1 if args.quick else 2])
    ]
    settings = [case | {"runs": runs, "optimal": args.optimal} for case in cases]
    for case, found in zip(cases, sweep.run(intervals, settings), strict=True):
        exact, gain, low, high = np.array([list(each.values()) for each in found]).T
        row = {"covered": np.mean((low <= exact) & (exact <= high)), "above_zero": np.mean(low > 0)}
        row |= {"exact": np.median(exact), "gain": np.median(gain), "width": np.median(high - low)}
        rows.append(case | row)
        print(*case.values(), *(f"{name} {value:.3g}" for name, value in row.items()), sep=", ")
    sweep.write_settings(vars(args))
    sweep.write_table("log_quality.csv", rows)
    size = min(args.rows, 20_000 if args.quick else args.rows)
    if size:
        fresh = multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1)
        with TemporaryDirectory() as folder, fresh as pool:
            path = Path(folder, "log.csv")
            pool.apply(write_shuffled, (path, size))
            seconds, peak = pool.apply(footprint, (path,))
        print(f"{size:,} shuffled rows: {seconds:.0f} s, {peak:.2f} GB")
        sweep.write_table("footprint.csv", [{"rows": size, "seconds": seconds, "GB": peak}])
    if runs >= RUNS and any(each["covered"] < 0.93 for each in rows):
        sys.exit("the interval covers too seldom")


if __name__ == "__main__":
    main()
