"""How does the network evaluator compare with tuned DQN and PPO, in steps and in CPU seconds?

GPMD runs with its defaults, and each baseline with RL Zoo's settings for the task. A policy is
scored on 20 episodes, greedily, at twenty marks. A baseline goes on past our steps until it reaches
the task's target or the end of the Zoo's budget. With `--seconds` it only runs until the target, or
for that long. Needs the `sb3` extra, and `box2d`.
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
METHODS = ["GPMD", "DQN", "PPO", "DQN+penalty", "PPO+penalty", "MaskablePPO"]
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
    name = method.removesuffix("+penalty")
    breaches = [0]
    curve: list[Record] = []
    make = partial(make_env, task, name, PENALTY * (name != method), breaches)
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
        train_baseline(name, task.split()[0], make, seed, steps, report)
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


def main() -> None:
    parser = sweep_parser(__doc__, "results/compare_deep")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS), help="which ones")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS, help="who runs")
    parser.add_argument("--seconds", type=float, help="the most CPU time of a baseline's run")
    args = parser.parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    seeds = 1 if args.quick else args.seeds
    tasks = {RULED: (1200, 0)} if args.quick else {task: TASKS[task] for task in args.tasks}
    entries = [
        (task, method)
        for task, method in product(tasks, args.methods)
        if method == "GPMD" or (task == RULED) == (method not in ("DQN", "PPO"))
    ]
    runs = [
        {
            "task": task,
            "method": method,
            "steps": tasks[task][0],
            "target": tasks[task][1],
            "seed": seed,
            "most_seconds": args.seconds,
        }
        for seed, (task, method) in product(range(seeds), entries)
    ]
    curves = sweep.run(deep_curve, runs)
    summary = [
        {"task": task, "method": method, **summarized(curves[i :: len(entries)], *tasks[task])}
        for i, (task, method) in enumerate(entries)
    ]
    sweep.write_settings(vars(args))
    sweep.write_table("summary.csv", summary)
    sweep.write_table(
        "curves.csv", [run | p for run, curve in zip(runs, curves, strict=True) for p in curve]
    )
    for row in summary:
        print(*(f"{k} {v:.4g}" if isinstance(v, float) else v for k, v in row.items()), sep=", ")


if __name__ == "__main__":
    main()
