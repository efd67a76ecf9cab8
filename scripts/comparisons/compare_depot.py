"""The depot with shops: GPMD beside Stable-Baselines3's PPO and SAC, by cost against CPU seconds.

The peers step many copies at once, on normalized observations and rewards, and their actions are
projected on the limits. Each tries several settings for a quarter of its time, and then runs the
best. `--methods GPMD` gives GPMD's gap alone.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from gpmd_agent import GPMD, batched, evaluate
from gpmd_agent.sweep import Sweep, sweep_parser
from gpmd_envs import Limit
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.spaces.limits import Limits
from gpmd_envs.tasks.depot import Depot
from scripts.comparisons.contest.vectors import countdown, vector_of
from scripts.problems.shops import lower_bound

SEARCH: dict[str, list[dict[str, Any]]] = {
    "PPO": [
        {"gamma": gamma, "learning_rate": rate, "n_steps": 32, "batch_size": 512, "n_epochs": 5}
        for gamma, rate in ((0.9, 1e-3), (0.95, 3e-4), (0.8, 1e-3))
    ],
    "SAC": [
        {"gamma": gamma, "learning_rate": rate, "gradient_steps": 4}
        for gamma, rate in ((0.9, 1e-3), (0.95, 3e-4), (0.8, 1e-3))
    ],
}


def cost_of(policy: object, depot: Depot) -> float:
    return -evaluate(policy, depot, average=True, episodes=1000, max_steps=500).value


def gpmd(shops: int, steps: float, seed: int) -> dict[str, float]:
    warnings.simplefilter("ignore")
    depot = Depot(shops)
    started = time.process_time()
    agent = GPMD(depot, seed=seed).learn(steps)
    return {"seconds": time.process_time() - started, "cost": cost_of(agent, depot)}


def within_limits(depot: Depot, states: Floats, actions: Floats) -> Floats:
    """Return the allowed amounts nearest to a peer's actions, which are between −1 and 1."""
    space: Any = depot.action_space
    limits = Limits.of([Limit(range(1, 1 + depot.shops), at_most=states[:, 0])], space, len(states))
    return limits.nearest((1 + actions) / 2 * space.high)


def peer(method: str, shops: int, setting: int, seconds: float, seed: int) -> dict[str, float]:
    """Train a peer with a learning rate that falls to zero over its time, and return its cost."""
    import stable_baselines3
    import torch

    torch.set_num_threads(1)
    depot = Depot(shops)

    def step(states: Floats, actions: Floats, rng: np.random.Generator) -> tuple[Any, ...]:
        return depot._step(states, within_limits(depot, states, actions), rng)

    spaces = depot.observation_space, Box(-1, 1, (1 + shops,))
    env = vector_of(depot._start, step, spaces, 64 if method == "PPO" else 16, seed)
    left = countdown(seconds)
    settings = dict(SEARCH[method][setting])
    first_rate = settings.pop("learning_rate")
    network = {"net_arch": [64, 64]} | ({"log_std_init": -2.0} if method == "PPO" else {})
    kind: Callable[..., Any] = getattr(stable_baselines3, method)
    model = kind(
        "MlpPolicy",
        env,
        lambda _: first_rate * left(),
        policy_kwargs=network,
        seed=seed,
        **settings,
    )
    model.learn(10**9, callback=lambda *_: left() > 0)

    def act(states: Floats) -> Floats:
        actions = model.predict(env.normalize_obs(states), deterministic=True)[0]
        return within_limits(depot, states, actions)

    return {"seconds": seconds, "cost": cost_of(batched(act), depot)}


def main() -> None:
    parser = sweep_parser(__doc__, "results/compare_depot", seeds=3)
    parser.add_argument(
        "--methods", nargs="+", default=["GPMD", *SEARCH], choices=["GPMD", *SEARCH]
    )
    parser.add_argument("--shops", type=int, default=5)
    parser.add_argument("--steps", type=float, nargs="+", default=[3e5, 1e6, 5e6], help="GPMD's")
    parser.add_argument("--seconds", type=float, default=240, help="of each peer's last run")
    args = parser.parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    bound = lower_bound(Depot(args.shops))
    rows = []

    def report(method: str, runs: list[dict[str, float]]) -> None:
        gaps = [100 * (run["cost"] / bound - 1) for run in runs]
        seconds = np.median([run["seconds"] for run in runs])
        rows.append(
            {"method": method, "seconds": seconds, "median": np.median(gaps), "worst": max(gaps)}
        )
        print(f"{method}: {np.median(gaps):.2f}% over, at worst {max(gaps):.2f}%, {seconds:.0f} s")

    for steps in ([1e5] if args.quick else args.steps) * ("GPMD" in args.methods):
        seeds = range(1 if args.quick else args.seeds)
        cases = [{"shops": args.shops, "steps": steps, "seed": seed} for seed in seeds]
        report(f"GPMD, {steps:.0e} steps", sweep.run(gpmd, cases))
    for method in (each for each in args.methods if each in SEARCH):
        seconds = 2 if args.quick else args.seconds
        cases = [
            {"method": method, "shops": args.shops, "setting": i}
            for i in range(len(SEARCH[method]))
        ]
        tried = sweep.run(peer, [case | {"seconds": seconds / 4, "seed": 100} for case in cases])
        best = int(np.argmin([run["cost"] for run in tried]))
        report(method, tried[best : best + 1])
        report(method, sweep.run(peer, [cases[best] | {"seconds": seconds, "seed": 0}]))
    sweep.write_settings(vars(args))
    sweep.write_table("compare_depot.csv", rows)


if __name__ == "__main__":
    main()
