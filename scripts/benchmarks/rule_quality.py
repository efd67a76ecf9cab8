"""Are rules kept where the learner knows little, and how much return does the caution cost?

Three questions: states to avoid on FrozenLake8x8; a limit on the chance of a hole on random lakes;
and a service level in lost sales, with a network. Every policy is judged exactly.
"""

import warnings
from collections.abc import Iterator
from functools import cache
from itertools import count, islice
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.toy_text.frozen_lake import generate_random_map
from scipy.optimize import minimize_scalar

from gpmd_agent import GPMD, Budget, solve
from gpmd_agent.regularizers import Avoid
from gpmd_agent.sweep import Sweep, sweep_parser
from gpmd_envs import TabularMDP
from scripts.benchmarks.budget_quality import GAMMA, LAKE, Costs
from scripts.problems.textbook import least_lost_sales_cost, lost_sales_cost

SHARE_OF_FREE = 0.6  # The limit on a lake, as a share of the free policy's chance of a hole.
MOST_LOST = 0.25  # Units a step.
Record = dict[str, Any]


def holes_of(mdp: TabularMDP) -> Any:
    return mdp.terminal & (np.arange(mdp.n_states) < mdp.n_states - 1)


def avoiding(steps: int, seed: int) -> Record:
    mdp = TabularMDP.from_env(LAKE)
    seen = set[int]()

    def noted(state: int) -> int:
        seen.add(state)
        return state

    env: gym.Env = gym.wrappers.TransformObservation(gym.make(LAKE), noted, None)
    rule = Avoid(holes_of(mdp), mdp)
    agent = GPMD(env, rule, evaluator="replay", seed=seed).learn(steps)
    value = mdp.initial @ mdp.values(agent.policy, GAMMA)
    return {"kept": not holes_of(mdp)[list(seen)].any(), "share": value / solve(mdp, rule).value}


class Lake:
    def __init__(self, number: int) -> None:
        self.env = gym.make("FrozenLake-v1", desc=generate_random_map(7, 0.85, seed=number))
        self.mdp = mdp = TabularMDP.from_env(self.env)
        self.falling = (mdp.transitions @ holes_of(mdp)).reshape(mdp.shape)
        self.limit = SHARE_OF_FREE * self.cost(solve(mdp).policy)

    def value(self, policy: Any, charge: Any = 0.0) -> float:
        return float(self.mdp.initial @ self.mdp.values(policy, GAMMA, charge))

    def cost(self, policy: Any) -> float:
        return self.value(policy) - self.value(policy, (policy * self.falling).sum(axis=1))

    def best(self) -> float:
        return solve(self.mdp, budgets=[Budget(self.falling, self.limit)]).value


def lakes_with_a_choice() -> Iterator[int]:
    """Those whose free policy can fall, and where some policy keeps the limit."""
    for number in count():
        try:
            lake = Lake(number)
            if lake.limit > 1e-6 and lake.best() > 0:
                yield number
        except ValueError:
            continue


def on_lake(number: int, steps: int, seed: int) -> Record:
    warnings.simplefilter("ignore")
    lake = Lake(number)
    policy = (
        GPMD(Costs(lake.env), budgets=[Budget("hole", lake.limit)], seed=seed).learn(steps).policy
    )
    return {"kept": lake.cost(policy) <= lake.limit, "share": lake.value(policy) / lake.best()}


@cache
def least_holding() -> float:
    """The least holding cost within the limit, as the maximum of the Lagrangian dual."""

    def negative_dual(price: float) -> float:
        return price * MOST_LOST - least_lost_sales_cost(4, price, 13)

    return -minimize_scalar(negative_dual, bounds=(1, 30), options={"xatol": 0.05}).fun


def service_level(steps: int, seed: int) -> Record:
    warnings.simplefilter("ignore")
    env = gym.make("gpmd/LostSales-v0", penalty=0)
    budgets = [Budget("lost", MOST_LOST, "step")]
    agent = GPMD(env, budgets=budgets, seed=seed).learn(steps)
    holding, both = (lost_sales_cost(agent.action_probabilities, 4, x, 13) for x in (0, 1))
    lost = both - holding
    return {"kept": lost <= MOST_LOST, "share": least_holding() / holding, "lost": lost}


def main() -> None:
    parser = sweep_parser(__doc__, "results/rule_quality", seeds=10)
    parts = ["avoid", "lakes", "service"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="which questions")
    args = parser.parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    rows = []
    seeds = range(1 if args.quick else args.seeds)
    cases: list[tuple[str, Any, Record]] = [("avoid", avoiding, {"steps": 30_000})]
    for number in islice(lakes_with_a_choice(), (1 if args.quick else 10) * ("lakes" in args.only)):
        cases.append(("lakes", on_lake, {"number": number, "steps": 200_000}))
    cases.append(("service", service_level, {"steps": int(1e6 if args.quick else 5e7)}))
    for part, function, case in (each for each in cases if each[0] in args.only):
        runs = sweep.run(function, [case | {"seed": seed} for seed in seeds])
        shares = [run["share"] for run in runs]
        row = {"part": part, "lake": case.get("number"), "runs": len(runs)}
        row |= {"kept": sum(run["kept"] for run in runs), "median": np.median(shares)}
        rows.append(row | {"worst": min(shares)})
        print(
            *(f"{k} {x:.4g}" if isinstance(x, float) else f"{k} {x}" for k, x in rows[-1].items())
        )
    sweep.write_settings(vars(args))
    sweep.write_table("rule_quality.csv", rows)


if __name__ == "__main__":
    main()
