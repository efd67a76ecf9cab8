"""Are budgets kept when only samples are known, and does the likely gap cover the true one?

Every policy is judged exactly, from its task's table.
"""

import warnings
from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent import GPMD, Budget, fit, solve
from gpmd_agent.sweep import Sweep, sweep_parser
from gpmd_envs import TabularMDP
from scripts.benchmarks.log_quality import play

LAKE, GAMMA, STEPS = "FrozenLake8x8-v1", 0.99, 200_000
LIMITS = {"hole": 0.02, "up": 18.0}  # The discounted chance of a hole, and number of moves up.
TASKS = (
    "FrozenLake-v1",
    LAKE,
    "Taxi-v4",
    "CliffWalking-v1",
    "gpmd/RiverSwim-v0",
    "gpmd/RandomMDP-v0",
)
Record = dict[str, Any]


class Costs(gym.Wrapper):
    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        costs = {"hole": float(terminated and not reward), "up": float(action == 3)}
        return observation, reward, terminated, truncated, info | costs


def budgeted(method: str, names: list[str], steps: int, seed: int) -> Record:
    warnings.simplefilter("ignore")
    mdp = TabularMDP.from_env(LAKE)
    budgets = [Budget(name, LIMITS[name]) for name in names]
    holes = mdp.terminal & (np.arange(64) < 63)
    tables = {
        "hole": (mdp.transitions @ holes).reshape(mdp.shape),
        "up": np.eye(4)[3] * mdp.playable,
    }
    if method == "fit":
        log = play(
            mdp, 0.6 * solve(mdp).policy + 0.4 * mdp.uniform_policy(), steps // 50, 200, seed
        )
        log |= {"hole": holes[log["next_state"]], "up": log["action"] == 3}
        result: Any = fit(log, gamma=GAMMA, budgets=budgets)
    else:
        result = GPMD(Costs(gym.make(LAKE)), evaluator=method, budgets=budgets, seed=seed).learn(
            steps
        )
    policy = result.action_probabilities(np.arange(64))
    plain = mdp.values(policy, GAMMA)
    spent = [(policy * tables[name]).sum(axis=1) for name in names]
    costs = [mdp.initial @ (plain - mdp.values(policy, GAMMA, charge)) for charge in spent]
    best = solve(mdp, budgets=[Budget(tables[name], LIMITS[name]) for name in names]).value
    kept = all(cost <= LIMITS[name] for cost, name in zip(costs, names, strict=True))
    return {"kept": kept, "share": mdp.initial @ plain / best, "cost": costs[0]}


def gaps(task: str, steps: int, seeds: int) -> list[Record]:
    mdp = TabularMDP.from_env(task)
    gamma = 0.9 if "Random" in task else GAMMA
    best = solve(mdp, gamma=gamma).value
    found = []
    for seed in range(seeds):
        agent = GPMD(task, gamma=gamma, evaluator="replay", seed=seed).learn(steps)
        exact = best - mdp.initial @ mdp.values(agent.policy, gamma)
        certificate = agent.certificate
        shares: Record = {
            "exact": exact,
            "likely": certificate.likely_gap,
            "proven": certificate.gap,
        }
        found.append(
            {"covered": exact <= shares["likely"] + 1e-7 * abs(best)}
            | {k: x / abs(best) for k, x in shares.items()}
        )
    return found


def main() -> None:
    parser = sweep_parser(__doc__, "results/budget_quality", seeds=20)
    parser.add_argument("--only", choices=("budgets", "gaps"), help="one of the two questions")
    args = parser.parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    rows = []
    seeds, steps = (2, 5000) if args.quick else (args.seeds, STEPS)

    def show(case: Record, found: list[Record]) -> None:
        first, *others = found[0]
        row = {first: f"{sum(each[first] for each in found)} of {len(found)}"}
        rows.append(
            case | row | {name: np.median([each[name] for each in found]) for name in others}
        )
        print(
            *(f"{k} {v:.4g}" if isinstance(v, float) else f"{k} {v}" for k, v in rows[-1].items()),
            sep=", ",
            flush=True,
        )

    if args.only != "gaps":
        for method, names in (("replay", ["hole"]), ("fit", ["hole"]), ("replay", ["hole", "up"])):
            case = {"method": method, "names": names, "steps": steps}
            show(case, sweep.run(budgeted, [case | {"seed": seed} for seed in range(seeds)]))
    if args.only != "budgets":
        for task, size in product(TASKS, (3000,) if args.quick else (3000, 100_000)):
            case = {"task": task, "steps": size}
            show(case, sweep.run(gaps, [case | {"seeds": max(seeds // 5, 1)}])[0])
    sweep.write_settings(vars(args))
    sweep.write_table("budget_quality.csv", rows)


if __name__ == "__main__":
    main()
