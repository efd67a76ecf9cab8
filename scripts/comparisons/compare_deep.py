"""How does the network evaluator compare with DQN and PPO, in steps and in CPU seconds?

GPMD runs with its defaults. DQN and PPO run both with RL Zoo's settings for the task, and with
SB3's defaults. A policy is scored greedily on 20 episodes, at about twenty points of its training.
A baseline continues past GPMD's number of steps, until it reaches the task's target or has used the
Zoo's number of steps.

With `--seconds`, a baseline stops at the target, or when its time is used up. Its time is the given
seconds, or the time of GPMD's slowest whole run on the task if that is longer.

Needs the `sb3` extra, and `box2d`.
"""

import time
import warnings
from functools import partial
from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent import GPMD
from gpmd_agent.regularizers import Forbid
from gpmd_agent.sweep import Sweep, sweep_parser
from scripts.comparisons.contest.zoo import Act, Report, train_baseline

RULED = "CartPole-v1 with a speed limit"
TASKS = {  # Our steps, and the target return.
    "CartPole-v1": (20_000, 490),
    "MountainCar-v0": (50_000, -110),
    "Acrobot-v1": (50_000, -90),
    "LunarLander-v3": (100_000, 200),
    "Pendulum-v1": (40_000, -220),
    RULED: (20_000, 490),
}
FREE_BASELINES = ["DQN", "DQN default", "PPO", "PPO default"]
RULED_BASELINES = ["DQN+penalty", "PPO+penalty", "MaskablePPO"]  # For the task with a speed limit.
METHODS = ["GPMD", *FREE_BASELINES, *RULED_BASELINES]
EPISODES, PENALTY = 20, 1.0

Record = dict[str, Any]


def too_fast(observation: Any) -> list[bool]:
    """The cart may not be pushed further the way that it already moves at over 0.5 m/s."""
    return [observation[1] < -0.5, observation[1] > 0.5]


class SpeedLimit(gym.Wrapper):
    """Counts the breaches of the rule, and charges ``penalty`` for each."""

    def __init__(self, env: gym.Env, penalty: float, breaches: list[int]) -> None:
        super().__init__(env)
        self.penalty = penalty
        self.breaches = breaches

    def step(self, action: Any) -> Any:
        broken = too_fast(self.get_wrapper_attr("state"))[action]
        self.breaches[0] += bool(broken)
        observation, reward, *rest = self.env.step(action)
        return observation, float(reward) - self.penalty * broken, *rest


class Masked(gym.Wrapper):
    def action_masks(self) -> Any:
        return np.logical_not(too_fast(self.get_wrapper_attr("state")))


def make_env(task: str, method: str, penalty: float, breaches: list[int]) -> gym.Env:
    env = gym.make(task.split()[0])
    if method == "DQN" and isinstance(env.action_space, gym.spaces.Box):
        torques = np.linspace(env.action_space.low, env.action_space.high, 7)
        return gym.wrappers.TransformAction(env, torques.__getitem__, gym.spaces.Discrete(7))
    env = SpeedLimit(env, penalty, breaches) if task == RULED else env
    return Masked(env) if method == "MaskablePPO" else env


def score(task: str, method: str, act: Act) -> Record:
    breaches = [0]
    returns = np.zeros(EPISODES)
    going = list(range(EPISODES))
    envs: Any = [make_env(task, method, 0.0, breaches) for _ in going]
    seen = np.array([env.reset(seed=10**6 + i)[0] for i, env in enumerate(envs)])
    while going:
        masks = [envs[i].action_masks() for i in going] if method == "MaskablePPO" else None
        for i, action in zip(list(going), act(seen[going], masks), strict=True):
            seen[i], reward, terminated, truncated, _ = envs[i].step(action)
            returns[i] += reward
            if terminated or truncated:
                going.remove(i)
    return {"return": returns.mean(), "breaches_in_play": breaches[0]}


def train_gpmd(task: str, env: gym.Env, seed: int, steps: int, report: Report) -> None:
    agent = GPMD(env, Forbid(too_fast) if task == RULED else None, seed=seed)
    for mark in range(steps // 20, steps + 1, steps // 20):
        agent.learn(mark - agent.num_timesteps)
        report(mark, lambda seen, _: agent.predict(seen, deterministic=True)[0])


def deep_curve(
    task: str, method: str, steps: int, target: float, seed: int, most_seconds: float | None
) -> list[Record]:
    """Train once. Seconds are CPU time of the training alone."""
    import torch

    warnings.simplefilter("ignore")
    torch.set_num_threads(1)  # Fastest for networks this small, and it makes CPU time comparable.
    torch.optim.Adam([torch.zeros(1)])  # The first optimizer of a process imports for seconds.
    name = method.removesuffix("+penalty").removesuffix(" default")
    breaches = [0]
    curve: list[Record] = []
    make = partial(make_env, task, name, PENALTY * method.endswith("+penalty"), breaches)
    started = time.process_time()

    def report(step: int, act: Act) -> bool:
        nonlocal started
        seconds = time.process_time() - started
        point = {"steps": step, "seconds": seconds, "breaches": breaches[0]}
        if most_seconds and step < steps and any(x["return"] >= target for x in curve):
            return method == "GPMD"  # Only its last policy is still to be scored.
        curve.append(point | score(task, name, act))
        started = time.process_time() - seconds
        if most_seconds:
            return seconds < most_seconds and curve[-1]["return"] < target
        return step < steps or max(each["return"] for each in curve) < target

    if method == "GPMD":
        GPMD(task.split()[0], seed=0).learn(1100)  # Loads its kernels, as the above does torch's.
        started = time.process_time()
        train_gpmd(task, make(), seed, steps, report)
    else:
        tuned = not method.endswith(" default")
        train_baseline(name, task.split()[0], make, seed, steps, report, tuned)
    return curve


def summarized(curves: list[list[Record]], steps: int, target: float) -> Record:
    """Medians over the seeds. A run that never reaches the target takes infinitely long."""
    level = [
        next((p for p in curve if p["steps"] >= steps), {"return": np.nan}) for curve in curves
    ]
    never = {"steps": np.inf, "seconds": np.inf}
    first = [next((p for p in curve if p["return"] >= target), never) for curve in curves]
    return {
        "return": np.median([point["return"] for point in level]),
        "worst": min(point["return"] for point in level),
        "at_target": sum(point["return"] >= target for point in level),
        **{f"{cost}_to_target": np.median([point[cost] for point in first]) for cost in never},
        "breaches": np.median([curve[-1]["breaches"] for curve in curves]),
        "breaches_in_play": np.median([curve[-1]["breaches_in_play"] for curve in curves]),
    }


def contest(
    sweep: Sweep,
    tasks: dict[str, tuple[int, int]],
    methods: list[str],
    seeds: int,
    seconds: float | None,
) -> dict[tuple[str, str], list[list[Record]]]:
    """Return each seed's learning curve, by task and method.

    GPMD runs first, so that no baseline is stopped before it has had as much time as GPMD.
    """
    curves: dict[tuple[str, str], list[list[Record]]] = {}

    def run(entries: list[tuple[str, str]]) -> None:
        runs: list[Record] = []
        for task, method in entries:
            ours = [curve[-1]["seconds"] for curve in curves.get((task, "GPMD"), [])]
            steps, target = tasks[task]
            entry = {"task": task, "method": method, "steps": steps, "target": target}
            allowed = seconds and max([seconds, *ours])
            runs += [entry | {"seed": seed, "most_seconds": allowed} for seed in range(seeds)]
        for each, curve in zip(runs, sweep.run(deep_curve, runs), strict=True):
            points = [each | point for point in curve]
            curves.setdefault((each["task"], each["method"]), []).append(points)

    run([(task, "GPMD") for task in tasks if "GPMD" in methods])
    run(
        [
            (task, method)
            for task, method in product(tasks, methods)
            if method in (RULED_BASELINES if task == RULED else FREE_BASELINES)
        ]
    )
    return curves


def main() -> None:
    parser = sweep_parser(__doc__, "results/compare_deep")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS), help="which ones")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS, help="who runs")
    parser.add_argument("--seconds", type=float, help="the least CPU time that a baseline gets")
    args = parser.parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    seeds = 1 if args.quick else args.seeds
    tasks = {RULED: (1200, 0)} if args.quick else {task: TASKS[task] for task in args.tasks}
    curves = contest(sweep, tasks, args.methods, seeds, args.seconds)
    summary = [
        {"task": task, "method": method, **summarized(runs, *tasks[task])}
        for (task, method), runs in curves.items()
    ]
    sweep.write_settings(vars(args))
    sweep.write_table("summary.csv", summary)
    sweep.write_table(
        "curves.csv", [point for runs in curves.values() for curve in runs for point in curve]
    )
    for row in summary:
        print(*(f"{k} {v:.4g}" if isinstance(v, float) else v for k, v in row.items()), sep=", ")


if __name__ == "__main__":
    main()
