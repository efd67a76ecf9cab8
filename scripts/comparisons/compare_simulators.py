"""What gap does a second of CPU buy on lost sales, beside Deep Controlled Learning and PPO?

The lead time and the penalty are 4, and every policy's cost is exact. GPMD runs with its defaults,
once for each step limit. DCL is DynaPlex's, on its own built-in model of the problem, and is scored
after each generation. Needs the `sb3` extra, and `dynaplex`.
"""

import tempfile
import time
from pathlib import Path
from typing import Any

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np

from gpmd_agent import GPMD
from gpmd_agent.sweep import Sweep, sweep_parser
from scripts.problems.textbook import PROBLEMS, PlainLostSales, lost_sales_cost

PROBLEM, ORDERS = PROBLEMS["lead-4-penalty-4"], 13
LIMITS = [2e5, 2e6, 1e7, 2e7, 5e7]
DCL = {"n": 5000, "m": 100, "h": 40, "machine": "laptop", "torch_threads": 1}
Point = dict[str, float]


def point(seconds: float, act: Any) -> Point:
    """``act`` takes a batch of states to their orders."""
    cost = lost_sales_cost(lambda states: np.eye(ORDERS)[act(states)], 4, 4, ORDERS)
    return {"seconds": seconds, "gap": 100 * (cost / PROBLEM.best - 1)}


def by_gpmd(steps: float, seed: int) -> list[Point]:
    GPMD(PROBLEM.make()).learn(2000)  # Imports and kernels, which the others are spared too.
    started = time.process_time()
    agent = GPMD(PROBLEM.make(), seed=seed).learn(steps)
    return [point(time.process_time() - started, lambda states: agent.predict(states)[0])]


def by_dcl(generations: int, seed: int) -> list[Point]:
    import dynaplex
    from dynaplex.modelling import FifoQueue, StateCategory
    from dynaplex.models import lost_sales

    mdp = lost_sales.LostSalesMDP(4.0, 1.0, 4, dynaplex.DiscreteDist.poisson(5.0))

    def state(row: list[int]) -> Any:
        pipeline = FifoQueue()
        for order in row[1:]:
            pipeline.push_back(order)
        return lost_sales.State(row[0], pipeline, StateCategory.AWAIT_ACTION)

    points = []
    seconds = 0.0
    with tempfile.TemporaryDirectory() as folder:
        start = lost_sales.BaseStockPolicy(mdp)
        features = lost_sales.LostSalesFeaturizer
        loop = dynaplex.DCL(
            mdp, start, features=features, seed=seed, root=folder, verbose=False, **DCL
        )
        for generation in range(1, generations + 1):
            started = time.process_time()
            agent = loop.run(generations=generation)[-1]
            seconds += time.process_time() - started
            points.append(
                point(seconds, lambda x, agent=agent: agent(list(map(state, x.tolist())), mdp=mdp))
            )
    return points


def by_ppo(steps: int, seed: int) -> list[Point]:
    """With normalized observations and rewards, and a learning rate that falls to zero."""
    import torch
    from stable_baselines3 import PPO
    from stable_baselines3.common.callbacks import ConvertCallback, EveryNTimesteps
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    started = 0.0

    def make() -> gym.Env:
        env = PlainLostSales()
        env.observation_space = gym.spaces.Box(0, 100, (4,))
        return gym.wrappers.TimeLimit(env, 200)

    def score(*_: Any) -> bool:
        nonlocal started
        seconds = time.process_time() - started
        act = lambda states: model.predict(env.normalize_obs(states), deterministic=True)[0]  # noqa: E731
        points.append(point(seconds, act))
        started = time.process_time() - seconds
        return True

    torch.set_num_threads(1)
    env = VecNormalize(DummyVecEnv([make] * 16))
    points: list[Point] = []
    options: Any = {"n_steps": 256, "batch_size": 512, "n_epochs": 5, "gae_lambda": 0.9}
    options["ent_coef"] = 0.02  # Without it, the policy stops exploring 34% over the optimum.
    model = PPO("MlpPolicy", env, lambda left: 1e-3 * left, seed=seed, device="cpu", **options)
    started = time.process_time()
    model.learn(steps, EveryNTimesteps(steps // 8, ConvertCallback(score)))
    return points


def plot(curves: dict[str, list[list[Point]]], path: Path) -> None:
    """Each point of a curve has one entry for each seed."""
    figure, panel = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for method, curve in curves.items():
        seconds, gaps = (
            np.array([[x[k] for x in each] for each in curve]) for k in ("seconds", "gap")
        )
        middle = np.median(seconds, axis=1)
        panel.loglog(middle, np.median(gaps, axis=1), marker="o", label=method)
        panel.fill_between(middle, gaps.min(axis=1), gaps.max(axis=1), alpha=0.15)
    panel.set(xlabel="CPU seconds", ylabel="cost over the optimum (%)")
    panel.set_title("Lost sales, lead time 4: the median and the range of the seeds")
    panel.grid(alpha=0.25)
    panel.legend(frameon=False)
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = sweep_parser(__doc__, "results/compare_simulators", seeds=3)
    methods = ["GPMD", "DCL", "PPO"]
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods, help="who runs")
    parser.add_argument("--dcl-seeds", type=int, default=1, help="each takes many minutes")
    args = parser.parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    curves = {}
    seeds = range(1 if args.quick else args.seeds)
    for method in args.methods:
        if method == "GPMD":
            runs = [
                [{"steps": n, "seed": x} for x in seeds]
                for n in ([1.5e5] if args.quick else LIMITS)
            ]
            curves[method] = [[each[0] for each in sweep.run(by_gpmd, some)] for some in runs]
            continue
        if method == "DCL":
            size = {"generations": 1 if args.quick else 3}
            found = sweep.run(by_dcl, [size | {"seed": x} for x in range(args.dcl_seeds)])
        else:
            size = {"steps": 8192 if args.quick else 2**20}
            found = sweep.run(by_ppo, [size | {"seed": x} for x in seeds])
        curves[method] = list(map(list, zip(*found, strict=True)))
    rows = [
        {
            "method": method,
            **{key: np.median([x[key] for x in each]) for key in ("seconds", "gap")},
            "worst_gap": max(x["gap"] for x in each),
        }
        for method, curve in curves.items()
        for each in curve
    ]
    sweep.write_settings(vars(args))
    sweep.write_table("summary.csv", rows)
    plot(curves, Path(args.out, "compare_simulators.png"))
    for row in rows:
        print("{method}: {gap:.3f}% (worst {worst_gap:.3f}%) after {seconds:.0f} s".format(**row))


if __name__ == "__main__":
    main()
