"""What is each special case of the rollouts worth?

There is one evaluator for discrete actions, and one for amounts. Each special case is switched off
in turn, on a few tasks with fewer steps than usual. A task's loss is the gap to its best known
score, in percent.
"""

import warnings
from contextlib import nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np

from gpmd_agent import GPMD
from gpmd_agent.sweep import Sweep, sweep_parser
from scripts.benchmarks.scoreboard import TASKS, trained
from scripts.benchmarks.simulator_quality import ROWS

_ROLLOUT = "gpmd_agent.evaluators.rollout"
_SAMPLER = f"{_ROLLOUT}.simulation_sampler"
_SLOPES = f"{_ROLLOUT}.slope_estimator"
NONE = "none"
STEPS: dict[str, dict[str, float]] = {
    "rollout": {
        "lead-3-penalty-9": 3e6,
        "lead-4-penalty-4": 2e5,
        "fixed-cost-2": 3e6,
        "structure": 3e6,
        "criss-cross-0.6": 3e6,
    },
    "amounts": {"joint-2": 1e6, "drawdown": 3e6},
}


def _uniform(rows: Any, count: int, rng: np.random.Generator) -> Any:
    return rng.choice(len(rows), count, replace=False)


def _without_switches(sampler: Any, xi: Any, states: Any, sizes: Any) -> Any:
    return xi.switches


def _uncentred(self: Any, inputs: Any, known: Any, discounts: Any, targets: Any) -> Any:
    return targets


# For each special case, a name in the code, and the value that switches the case off.
SWITCHES: dict[str, dict[str, tuple[str, Any]]] = {
    "rollout": {
        "rare states": (f"{_SAMPLER}._favouring_rare", _uniform),
        "exploring walks": (f"{_ROLLOUT}.walking._EXPLORATION", 0),
        "leash": (f"{_ROLLOUT}.leash._RESTARTS", 0),
        "stopping when met": (
            f"{_SAMPLER}.SimulationSampler.stops_when_met",
            False,
        ),
        "centring": (f"{_ROLLOUT}.fitted.FittedRolloutEstimator._centred", _uncentred),
        "renewed values": (f"{_ROLLOUT}.targets._MOST_RENEWED", 0),
        "falling rate": (f"{_ROLLOUT}.fitted._LEAST_RATE", 1),
        "advantage weight": ("gpmd_agent.qfunctions.regression._ADVANTAGE_WEIGHT", 1.0),
    },
    "amounts": {
        "switches": (f"{_SLOPES}.measured_switches", _without_switches),
        "exploration noise": (f"{_SLOPES}._NOISE", 0),
        "leash": (f"{_ROLLOUT}.leash._RESTARTS", 0),
        "falling rate": (f"{_SLOPES}._LEAST_RATE", 1),
        "pull": ("gpmd_agent.algorithms.gradient_dual._PULL", 0),
        "cliffs": (f"{_ROLLOUT}.amount_scales._SMOOTH", 1e-9),
    },
}


def loss(evaluator: str, without: str, task: str, steps: float, seed: int) -> dict[str, float]:
    warnings.simplefilter("ignore")
    with nullcontext() if without == NONE else patch(*SWITCHES[evaluator][without]):
        if task in TASKS:
            scored = TASKS[task].make()
            return {"loss": 100 * scored.gap(trained(task, steps, seed)["score"])}
        problem = ROWS[task]
        agent = GPMD(problem.make(), gamma=problem.gamma, evaluator="rollout", seed=seed)
        return {"loss": 100 * abs(problem.score(agent.learn(steps)) / problem.best - 1)}


def main() -> None:
    parser = sweep_parser(__doc__, "results/ablations")
    parser.add_argument("--evaluators", nargs="+", choices=list(STEPS), default=list(STEPS))
    args = parser.parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    cases = [
        {"evaluator": evaluator, "without": without, "task": task, "steps": steps}
        for evaluator in args.evaluators
        for without in (NONE, *SWITCHES[evaluator])
        for task, steps in STEPS[evaluator].items()
    ]
    seeds = args.seeds
    if args.quick:
        task = {"evaluator": "rollout", "task": "clearance-sale", "steps": 20_000}
        cases = [task | {"without": without} for without in (NONE, "advantage weight")]
        seeds = 1
    runs = sweep.run(loss, [case | {"seed": seed} for case in cases for seed in range(seeds)])
    losses = np.reshape([run["loss"] for run in runs], (len(cases), seeds))
    summary = [
        case | {"best": row.min(), "median": np.median(row), "worst": row.max()}
        for case, row in zip(cases, losses, strict=True)
    ]
    for row in summary:
        print("{without:20} {task:17} {best:7.2f} {median:7.2f} {worst:7.2f}".format(**row))
    sweep.write_settings(vars(args))
    sweep.write_table("ablations.csv", summary)


if __name__ == "__main__":
    main()
