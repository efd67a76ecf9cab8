"""In an ordinary environment, does `rollout` by copies or `network` learn more in the same time?

Each run is `learn(seconds=...)` with the defaults, on a clock that counts CPU time. The last policy
is scored greedily, and all policies get the same seeds. The score is the return of an episode in
Gymnasium's tasks, and the mean reward of a step in the operations problems.
"""

import time
import warnings
from collections.abc import Callable
from itertools import product
from typing import Any
from unittest.mock import patch

import gymnasium as gym
import numpy as np

from gpmd_agent import GPMD
from gpmd_agent.sweep import Sweep, sweep_parser
from scripts.problems import ordinary

OPERATIONS = ["BloodBank", "Battery", "Fleet", "CallCentre"]
TASKS = [*OPERATIONS, "CartPole-v1", "Acrobot-v1"]
EVALUATORS = ["rollout", "network"]
EPISODES = 50
STEPS = 336  # The length of a scoring run in an operations problem.

# Gives the actions for some environments and their observations.
Act = Callable[[list[Any], list[Any]], Any]


def make_env(task: str) -> Any:
    return getattr(ordinary, task)() if task in OPERATIONS else gym.make(task)


def scores(task: str, act: Act, episodes: int) -> dict[str, float]:
    envs = [make_env(task) for _ in range(episodes)]
    seen = [env.reset(seed=10**6 + i)[0] for i, env in enumerate(envs)]
    returns = np.zeros(episodes)
    going = list(range(episodes))
    steps, seconds = 0, 0.0
    while going and not (task in OPERATIONS and steps == STEPS * episodes):
        actions = act([envs[i] for i in going], [seen[i] for i in going])
        steps += len(going)
        started = time.process_time()
        for i, action in zip(list(going), actions, strict=True):
            seen[i], reward, terminated, truncated, _ = envs[i].step(action)
            returns[i] += reward
            if terminated or truncated:
                going.remove(i)
        seconds += time.process_time() - started
    returns /= STEPS if task in OPERATIONS else 1
    return {
        "score": returns.mean(),
        "standard_error": returns.std(ddof=1) / np.sqrt(episodes),
        "step_microseconds": 1e6 * seconds / steps,
    }


def evaluator_run(
    task: str, evaluator: str, seconds: float, episodes: int, seed: int
) -> dict[str, float]:
    warnings.simplefilter("ignore")

    def new_agent() -> GPMD:
        return GPMD(make_env(task), average=task in OPERATIONS, evaluator=evaluator, seed=seed)

    new_agent().learn(1100)  # Loads the libraries and the kernels.
    started = time.process_time()
    with patch("time.monotonic", time.process_time):
        agent = new_agent().learn(seconds=seconds)
    row = {"steps": agent.num_timesteps, "cpu_seconds": time.process_time() - started}

    def act(envs: list[Any], seen: list[Any]) -> Any:
        masked = envs[0].has_wrapper_attr("action_masks")
        masks = np.array([env.action_masks() for env in envs]) if masked else None
        return agent.predict(np.array(seen), deterministic=True, action_masks=masks)[0]

    return row | scores(task, act, episodes)


def rule_run(task: str, episodes: int) -> dict[str, float]:
    return {"rule": scores(task, lambda envs, _: [env.rule() for env in envs], episodes)["score"]}


def main() -> None:
    parser = sweep_parser(__doc__, "results/compare_evaluators", seeds=3)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS, help="which ones")
    parser.add_argument("--seconds", type=float, default=20, help="the CPU time of a run")
    args = parser.parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    tasks, seeds, seconds, episodes = args.tasks, args.seeds, args.seconds, EPISODES
    if args.quick:
        tasks, seeds, seconds, episodes = tasks[:1], 1, 1.0, 4
    runs = [
        {"task": task, "evaluator": name, "seconds": seconds, "episodes": episodes, "seed": seed}
        for task, name, seed in product(tasks, EVALUATORS, range(seeds))
    ]
    ruled = [task for task in tasks if task in OPERATIONS]
    found = sweep.run(rule_run, [{"task": task, "episodes": episodes} for task in ruled])
    rules = dict(zip(ruled, found, strict=True))
    rows = [
        run | result | rules.get(run["task"], {})
        for run, result in zip(runs, sweep.run(evaluator_run, runs), strict=True)
    ]
    sweep.write_settings(vars(args))
    sweep.write_table("compare_evaluators.csv", rows)
    for row in rows:
        print("{task}, {evaluator}: {score:.4g} after {steps:,} steps".format(**row))


if __name__ == "__main__":
    main()
