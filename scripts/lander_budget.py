"""Can LunarLander be flown on 70% of the main engine that a free policy burns?

GPMD is given a `Budget`. PPO, with RL Zoo's settings, has a Lagrange multiplier that rises with
each episode's excess. Costs are discounted, as a budget's are. Needs the `sb3` extra, and `box2d`.
"""

from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from contest.zoo import ZOO
from gpmd_agent import GPMD, Budget
from gpmd_agent.sweep import Sweep, sweep_parser

TASK, MAIN_ENGINE, GAMMA, SHARE, EPISODES = "LunarLander-v3", 2, 0.99, 0.7, 30
PRICE_RATE = 0.01  # For an episode that spends twice the limit.


class Priced(gym.Wrapper):
    """Takes ``price[0]`` off each step of the main engine. All copies share that list."""

    def __init__(self, limit: float, price: list[float]) -> None:
        super().__init__(gym.make(TASK))
        self.limit, self.price, self.spent, self.weight = limit, price, 0.0, 1.0

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        cost = float(action == MAIN_ENGINE)
        self.spent, self.weight = self.spent + self.weight * cost, GAMMA * self.weight
        if terminated or truncated:
            self.price[0] = max(self.price[0] + PRICE_RATE * (self.spent / self.limit - 1), 0.0)
            self.spent, self.weight = 0.0, 1.0
        return observation, float(reward) - self.price[0] * cost, terminated, truncated, info


def flown(method: str, limit: float | None, scale: float, seed: int) -> dict[str, float]:
    if method == "GPMD":
        budgets = [] if limit is None else [Budget(np.arange(4) == MAIN_ENGINE, limit)]
        model: Any = GPMD(TASK, gamma=GAMMA, budgets=budgets, seed=seed).learn(int(100_000 * scale))
    else:
        from stable_baselines3 import PPO
        from stable_baselines3.common.vec_env import DummyVecEnv

        options, make = dict(ZOO["PPO"][TASK]), partial(Priced, limit or np.inf, [0.0])
        steps, env = options.pop("steps"), DummyVecEnv([make] * options.pop("n_envs"))
        model = PPO("MlpPolicy", env, seed=seed, device="cpu", **options).learn(int(steps * scale))
    env, earned, spent = gym.make(TASK), 0.0, 0.0
    for episode in range(EPISODES):
        (observation, _), weight, over = env.reset(seed=10**6 + episode), 1.0, False
        while not over:
            observation, reward, terminated, truncated, _ = env.step(
                action := model.predict(observation)[0]
            )
            earned, spent = earned + float(reward), spent + weight * (action == MAIN_ENGINE)
            weight, over = GAMMA * weight, terminated or truncated
    return {"return": earned / EPISODES, "cost": spent / EPISODES}


def main() -> None:
    parser = sweep_parser(__doc__, "results/lander_budget", seeds=3)
    parser.add_argument(
        "--methods", nargs="+", choices=("GPMD", "PPO"), default=["GPMD", "PPO"], help="who flies"
    )
    args = parser.parse_args()
    sweep, scale = Sweep(args.out, args.jobs, args.scheduler), 0.02 if args.quick else 1
    seeds = range(1 if args.quick else args.seeds)
    free = sweep.run(
        flown, [{"method": "GPMD", "limit": None, "scale": scale, "seed": x} for x in seeds]
    )
    limit = SHARE * float(np.median([each["cost"] for each in free]))
    runs = [
        {"method": m, "limit": limit, "scale": scale, "seed": x}
        for m in args.methods
        for x in seeds
    ]
    rows = [{"method": "free", **each} for each in free]
    rows += [run | each for run, each in zip(runs, sweep.run(flown, runs), strict=True)]
    sweep.write_settings(vars(args))
    sweep.write_table("lander_budget.csv", rows)
    print(*rows, sep="\n")


if __name__ == "__main__":
    main()
