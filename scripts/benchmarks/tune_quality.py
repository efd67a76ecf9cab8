"""How good are the parameters that `tune` finds, does its limit hold, and what does a tree gain?

All costs are exact. The parts are a can-order rule with nine whole parameters in a `Simulator`,
five weekday levels in an ordinary environment, the same levels under a limit on shortages, and a
tree of a learned policy beside those levels.
"""

import sqlite3
import time
import warnings
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from gpmd_agent import GPMD, Budget, Tree, batched, distill, tune
from gpmd_agent.sweep import Sweep, sweep_parser
from scripts.problems.with_rules import JointOrders, Platelets

Record = dict[str, Any]

LEVELS = {"levels": (0, [40] * Platelets.WORKDAYS)}
MOST_SHORT = 0.06  # Units a day. The best levels without a limit are short of 0.094.
NAMES = ["weekday", "old", "middle", "fresh"]


class Stopwatch:
    """Adds up the time that is spent inside some functions."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def around(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any, **keywords: Any) -> Any:
            started = time.perf_counter()
            result = function(*arguments, **keywords)
            self.seconds += time.perf_counter() - started
            return result

        return timed


def can_order(steps: int, seed: int) -> Record:
    problem: Any = JointOrders()
    inside = Stopwatch()
    problem.step = inside.around(problem.step)
    rule = batched(inside.around(problem.can_order))
    how: Record = {"average": True, "seed": seed}
    tune(rule, problem.simulator(), problem.ranges(), total_timesteps=4000, **how)  # To compile.
    inside.seconds, started = 0.0, time.perf_counter()
    tuned = tune(rule, problem.simulator(), problem.ranges(), total_timesteps=steps, **how)
    ratio = (time.perf_counter() - started) / inside.seconds
    cost = problem.cost(partial(problem.can_order, **tuned.parameters))
    return {"cost": cost, "time_ratio": ratio, "parameters": written(tuned.parameters)}


def weekday_levels(steps: int, seed: int, limit: float | None = None) -> Record:
    warnings.simplefilter("ignore")
    budgets = [Budget("short", limit)] if limit else []
    how: Record = {"budgets": budgets, "average": True, "total_timesteps": steps, "seed": seed}
    tuned = tune(Platelets.order_up_to, Platelets(), LEVELS, **how)
    cost, short = rule_costs(partial(Platelets.order_up_to, **tuned.parameters))
    found = {"cost": cost, "short": short, "parameters": written(tuned.parameters)}
    if limit:
        found |= {"holds": short <= limit, "kept": tuned.budget_status == ("kept",)}
    return found


def tree_beside_rule(steps: int, seed: int) -> Record:
    """The learner gets ``steps``, the rule half as many, and the tree's search a quarter."""
    warnings.simplefilter("ignore")
    how: Record = {"average": True, "seed": seed}
    tuned = tune(Platelets.order_up_to, Platelets(), LEVELS, total_timesteps=steps // 2, **how)
    agent = GPMD(Platelets(), evaluator="rollout", **how).learn(steps)
    how |= {"names": NAMES, "total_timesteps": steps // 4, "episodes": 10}
    tree = distill(agent, Platelets(), baseline=tuned, leaves=16, **how)
    found: Record = {"rule": cost_of(tuned), "teacher": cost_of(agent), "tree": cost_of(tree)}
    assert tree.evaluation.gain_interval is not None
    low, high = tree.evaluation.gain_interval
    found |= {"leaves": tree.n_leaves, "low": low, "high": high}
    return found | {"weekend_orders": weekend_orders(tree)}


def cost_of(policy: Any) -> float:
    def decide(observations: Any, masks: Any) -> Any:
        return policy.predict(observations, deterministic=True, action_masks=masks)[0]

    return Platelets.costs(decide)[0]


def rule_costs(rule: Callable[[Any], int]) -> tuple[float, float]:
    return Platelets.costs(lambda seen, masks: np.array(list(map(rule, seen))))


def weekend_orders(tree: Tree) -> int:
    """In how many of all the weekend's states the tree's SQL orders anything."""
    with TemporaryDirectory() as folder, closing(sqlite3.connect(":memory:")) as database:
        tree.export(Path(folder, "tree.sql"))
        database.execute(f"CREATE TABLE states ({', '.join(NAMES)})")
        for day in range(Platelets.WORKDAYS, 7):
            rows = Platelets.observations_on(day).tolist()
            database.executemany("INSERT INTO states VALUES (?, ?, ?, ?)", rows)
        order = Path(folder, "tree.sql").read_text("utf-8")
        return database.execute(f"SELECT COUNT(*) FROM states WHERE {order} > 0").fetchone()[0]


def written(parameters: Record) -> str:
    return " ".join(str(x) for value in parameters.values() for x in value.tolist())


# Each part's function, its settings, and its number of seeds.
PARTS: dict[str, tuple[Callable[..., Record], Record, int]] = {
    "can_order": (can_order, {"steps": 10_000_000}, 5),
    "levels": (weekday_levels, {"steps": 2_000_000}, 3),
    "limited": (weekday_levels, {"steps": 500_000, "limit": MOST_SHORT}, 20),
    "tree": (tree_beside_rule, {"steps": 2_000_000}, 1),
}


def main() -> None:
    parser = sweep_parser(__doc__, "results/tune_quality")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS), help="which ones")
    args = parser.parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    rows = []
    for part in args.parts:
        function, settings, seeds = PARTS[part]
        settings = settings | {"steps": settings["steps"] // (20 if args.quick else 1)}
        cases = [settings | {"seed": seed} for seed in range(1 if args.quick else seeds)]
        for case, run in zip(cases, sweep.run(function, cases), strict=True):
            rows.append({"part": part} | case | run)
            print(*(f"{name} {value}" for name, value in rows[-1].items()), sep=", ")
    sweep.write_settings(vars(args))
    sweep.write_table("tune_quality.csv", rows)


if __name__ == "__main__":
    main()
