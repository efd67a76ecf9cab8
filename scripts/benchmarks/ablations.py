"""What is each special case of the rollouts worth?

Each mechanism is switched off on a problem of the kind that it is meant for, and the result is
compared with that of the default settings. The runs have fewer steps than usual. A run's loss is
its gap to the best known score, in percent.
"""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from gpmd_agent import GPMD
from gpmd_agent.evaluators.rollout import paths, schedule
from gpmd_agent.sweep import Sweep, sweep_parser
from scripts.benchmarks.scoreboard import TASKS
from scripts.benchmarks.simulator_quality import ROWS
from scripts.problems.machine import Machine
from scripts.problems.scored import Scored
from scripts.problems.supply_chains import Seasons, SerialChain

PROBLEMS: dict[str, Callable[[], Scored]] = {name: task.make for name, task in TASKS.items()}
PROBLEMS |= {"machine": Machine, "serial-chain": SerialChain, "seasons": Seasons}


class Ablation(NamedTuple):
    """A mechanism is switched off by setting the object named ``target`` to ``value``."""

    task: str
    steps: float
    target: str
    value: Any


def _uniform(rows: Any, count: int, rng: np.random.Generator) -> Any:
    return rng.choice(len(rows), count, replace=False)


def _unmerged(merged: Any, root: Any, shown: Any, is_over: Any, may_merge: bool) -> Any:
    return merged(root, shown, is_over, False)


def _ignoring_repeats(length_of: Any, measured: schedule.Measured, steps: float) -> Any:
    return length_of(measured._replace(repeats=0.0), steps)


def _uncentred(self: Any, inputs: Any, known: Any, discounts: Any, targets: Any) -> Any:
    return targets


def _without_switches(sampler: Any, xi: Any, states: Any, sizes: Any) -> Any:
    return xi.switches


_ROLLOUT = "gpmd_agent.evaluators.rollout"
_SAMPLER = f"{_ROLLOUT}.simulation_sampler"
_SLOPES = f"{_ROLLOUT}.slope_estimator"
_machine = partial(Ablation, "machine", 3e4)
_lost_sales = partial(Ablation, "lead-3-penalty-9", 3e6)
_few_steps = partial(Ablation, "lead-4-penalty-4", 2e5)
_fixed_cost = partial(Ablation, "fixed-cost-4", 1e7)
_structure = partial(Ablation, "structure", 3e6)
_criss_cross = partial(Ablation, "criss-cross-0.6", 5e5)
_reentrant = partial(Ablation, "reentrant-21", 3e7)
_joint = partial(Ablation, "joint-2", 1e6)
_serial_chain = partial(Ablation, "serial-chain", 2e6)

ABLATIONS: dict[str, dict[str, Ablation]] = {
    "rollout": {
        "rare states": _machine(f"{_SAMPLER}._favouring_rare", _uniform),
        "few rollouts kept": _machine(f"{_ROLLOUT}.targets._FEW_ROLLOUTS", 0),
        "old targets": _lost_sales(f"{_ROLLOUT}.targets._KEPT_SHARE", 0),
        "exploring walks": _lost_sales(f"{_ROLLOUT}.walking._EXPLORATION", 0),
        "staggering": Ablation("forecast", 1e7, f"{_ROLLOUT}.walking._STAGGERING", 0),
        "renewed values": _few_steps(f"{_ROLLOUT}.targets._MOST_RENEWED", 0),
        "repeats": _few_steps(
            f"{_ROLLOUT}.schedule.length_of", partial(_ignoring_repeats, schedule.length_of)
        ),
        "leash": _fixed_cost(f"{_ROLLOUT}.leash._RESTARTS", 0),
        "enough actions": _fixed_cost(f"{_ROLLOUT}.schedule._ENOUGH_ACTIONS", np.inf),
        "falling rate": _structure(f"{_ROLLOUT}.fitted._LEAST_RATE", 1),
        "advantage weight": _structure("gpmd_agent.qfunctions.regression._ADVANTAGE_WEIGHT", 1.0),
        "centring": _criss_cross(f"{_ROLLOUT}.fitted.FittedRolloutEstimator._centred", _uncentred),
        "merging": _reentrant(f"{_ROLLOUT}.paths.merged", partial(_unmerged, paths.merged)),
        "stopping when met": _reentrant(f"{_SAMPLER}.SimulationSampler.stops_when_met", False),
    },
    "amounts": {
        "switches": _joint(f"{_SLOPES}.measured_switches", _without_switches),
        "falling rate": _joint(f"{_SLOPES}._LEAST_RATE", 1),
        "pull": _joint("gpmd_agent.algorithms.gradient_dual._PULL", 0),
        "exploration noise": _serial_chain(f"{_SLOPES}._NOISE", 0),
        "leash": _serial_chain(f"{_ROLLOUT}.leash._RESTARTS", 0),
        "bounded weights": Ablation(
            "seasons", 5e6, "gpmd_agent.qfunctions.trend._LARGEST_NORM", np.inf
        ),
        "cliffs": Ablation("drawdown", 1e7, f"{_ROLLOUT}.amount_scales._SMOOTH", 1e-9),
    },
}


def loss(task: str, steps: float, seed: int, without: list[str] | None) -> dict[str, float]:
    """Learn and score a task. ``without`` has the two keys of an entry of ``ABLATIONS``."""
    warnings.simplefilter("ignore")
    ablation = ABLATIONS[without[0]][without[1]] if without else None
    with patch(ablation.target, ablation.value) if ablation else nullcontext():
        if task in PROBLEMS:
            scored = PROBLEMS[task]()
            agent = GPMD(scored.environment(), seed=seed, **scored.options()).learn(steps)
            return {"loss": 100 * scored.gap(scored.figures(agent)["score"])}
        problem = ROWS[task]
        agent = GPMD(problem.make(), gamma=problem.gamma, evaluator="rollout", seed=seed)
        return {"loss": 100 * abs(problem.score(agent.learn(steps)) / problem.best - 1)}


def main() -> None:
    parser = sweep_parser(__doc__, "results/ablations")
    parser.add_argument("--evaluators", nargs="+", choices=list(ABLATIONS), default=list(ABLATIONS))
    args = parser.parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    keys = [[evaluator, name] for evaluator in args.evaluators for name in ABLATIONS[evaluator]]
    seeds = range(1 if args.quick else args.seeds)
    rows = []
    for key in keys[:1] if args.quick else keys:
        task, steps, *_ = ABLATIONS[key[0]][key[1]]
        row: dict[str, Any] = {"mechanism": key[1], "task": task, "steps": steps}
        # The sweep stores its runs, so mechanisms with the same task share the default's runs.
        for arm, without in (("with", None), ("without", key)):
            case = {"task": task, "steps": steps, "without": without}
            losses = [run["loss"] for run in sweep.run(loss, [case | {"seed": x} for x in seeds])]
            row |= {arm: np.median(losses), f"best_{arm}": min(losses), f"worst_{arm}": max(losses)}
        print("{mechanism:20} {task:17} with {with:7.2f}, without {without:7.2f}".format(**row))
        rows.append(row)
    sweep.write_settings(vars(args))
    sweep.write_table("ablations.csv", rows)


if __name__ == "__main__":
    main()
