"""Can LunarLander be flown on about 70% of the main engine that a free policy burns?

GPMD is given a `Budget`. PPO, with RL Zoo's settings, has a Lagrange multiplier that rises with
each episode's excess. Both get the same steps. Costs are discounted, as a budget's are by default.
Needs the `sb3` extra, and `box2d`.
"""

import warnings
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent import GPMD, Budget
from gpmd_agent.sweep import Sweep, sweep_parser
from scripts.comparisons.contest.zoo import ZOO

TASK, MAIN_ENGINE, GAMMA, LIMIT, EPISODES = "LunarLander-v3", 2, 0.99, 25.9, 100
PRICE_RATE = 0.01  # For an episode that spends twice the limit.


class Priced(gym.Wrapper):
    """Takes ``price[0]`` off each step of the main engine. All copies share that list."""

    def __init__(self, limit: float, price: list[float]) -> None:
        super().__init__(gym.make(TASK))
        self.limit = limit
        self.price = price
        self.spent = 0.0
        self.weight = 1.0

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        cost = float(action == MAIN_ENGINE)
        self.spent = self.spent + self.weight * cost
        self.weight = GAMMA * self.weight
        if terminated or truncated:
            self.price[0] = max(self.price[0] + PRICE_RATE * (self.spent / self.limit - 1), 0.0)
            self.spent = 0.0
            self.weight = 1.0
        return observation, float(reward) - self.price[0] * cost, terminated, truncated, info


def flown(method: str, steps: int, episodes: int, seed: int) -> dict[str, Any]:
    import torch

    torch.set_num_threads(1)
    with warnings.catch_warnings(record=True):
        if method == "PPO":
            from stable_baselines3 import PPO
            from stable_baselines3.common.vec_env import DummyVecEnv

            options = dict(ZOO["PPO"][TASK])
            make = partial(Priced, LIMIT, [0.0])
            _ = options.pop("steps")
            env = DummyVecEnv([make] * options.pop("n_envs"))
            model: Any = PPO("MlpPolicy", env, seed=seed, device="cpu", **options).learn(steps)
        else:
            budgets = [Budget(np.arange(4) == MAIN_ENGINE, LIMIT)] * (method == "GPMD")
            model = GPMD(TASK, gamma=GAMMA, budgets=budgets, seed=seed).learn(steps)
    if method == "GPMD" and model.budget_status == ("over",):  # It counts as the worst of runs.
        return {"return": -np.inf, "cost": model.costs[0], "kept": False, "shown": False}
    envs = [gym.make(TASK) for _ in range(episodes)]
    going = list(range(episodes))
    seen = np.array([each.reset(seed=10**6 + i)[0] for i, each in enumerate(envs)])
    earned = 0.0
    spent = 0.0
    weight = 1.0
    while going:
        for i, action in zip(list(going), model.predict(seen[going])[0], strict=True):
            seen[i], reward, terminated, truncated, _ = envs[i].step(action)
            earned = earned + float(reward)
            spent = spent + weight * (action == MAIN_ENGINE)
            if terminated or truncated:
                going.remove(i)
        weight *= GAMMA
    shown = method == "GPMD" and model.budget_status == ("kept",)
    cost = spent / episodes
    return {"return": earned / episodes, "cost": cost, "kept": cost <= LIMIT, "shown": shown}


def main() -> None:
    parser = sweep_parser(__doc__, "results/lander_budget", seeds=10)
    methods = ["GPMD", "PPO", "free"]
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods, help="who flies")
    parser.add_argument("--steps", type=int, default=150_000, help="of each method")
    args = parser.parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    rows = []
    steps, episodes, seeds = (2000, 10, 1) if args.quick else (args.steps, EPISODES, args.seeds)
    for method in args.methods:
        case = {"method": method, "steps": steps, "episodes": episodes}
        runs = sweep.run(flown, [case | {"seed": seed} for seed in range(seeds)])
        rows += [case | run for run in runs]
        print(method, *(f"{x['return']:.0f} at {x['cost']:.1f}" for x in runs), sep=", ")
    sweep.write_settings(vars(args))
    sweep.write_table("lander_budget.csv", rows)


if __name__ == "__main__":
    main()
