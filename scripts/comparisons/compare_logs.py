"""How good is the policy that `fit` finds in a log, beside d3rlpy's CQL and BCQ?

`fit` runs once, with its defaults. Each baseline gets standardized inputs, scaled rewards and a
search on the first log, in which the true task picks its setting; on every log the true task also
picks its best checkpoint. Its seconds are those of one run up to that checkpoint.

Needs `box2d`, and `d3rlpy`. That pins an older Gymnasium, which it can do without: install it with
`--no-deps`, and then `gym`, `structlog`, `colorama`, `dataclasses-json` and `scikit-learn`.
"""

import time
import warnings
from itertools import product
from typing import Any

import numpy as np

from gpmd_agent import fit
from gpmd_agent.sweep import Sweep, sweep_parser
from scripts.problems.sample_logs import Columns, Control, Policy, Process, shops

TASKS: dict[str, tuple[Process | Control, int]] = {  # With the episodes of shops, or else the rows.
    "shops": (shops(), 200),
    "CartPole-v1": (Control("CartPole-v1", 0.6), 20_000),
    "LunarLander-v3": (Control("LunarLander-v3", 0.3), 50_000),
}
SEARCH = {
    "CQL": [{"alpha": x} for x in (0.01, 0.1, 1.0)],
    "BCQ": [{"action_flexibility": x} for x in (0.05, 0.3, 0.6)],
}
COMMON = {"learning_rate": 3e-4, "batch_size": 128, "target_update_interval": 100}
CHECKPOINTS, UPDATES = 4, 12_000


def score(task: Process | Control, policy: Policy) -> float:
    """The long-run reward a week of a shop, or the return of an episode."""
    if isinstance(task, Control):
        return task.mean_return(policy, 50)
    return float(task.rewards(policy, 500, 500)[100:].mean())


def logged(task: str) -> float:
    return score(TASKS[task][0], TASKS[task][0].behaviour)


def by_gpmd(task: str, size: int, seed: int) -> dict[str, float]:
    warnings.simplefilter("ignore")
    source = TASKS[task][0]
    fit(source.log(size // 50, seed), columns=source.columns, network=True)  # Imports, and kernels.
    log = source.log(size, seed)
    started = time.process_time()
    result = fit(log, columns=source.columns, gamma=source.gamma)
    seconds = time.process_time() - started
    places = np.array(result.actions)

    def policy(state: Columns) -> Any:
        p = np.zeros_like(source.behaviour(state))
        p[:, places] = result.action_probabilities(state)
        return p

    return {"score": score(source, policy), "seconds": seconds}


def as_vectors(state: Columns, names: list[str]) -> Any:
    regions = ["north", "south", "east", "west"]
    parts = [np.equal.outer(state[x], regions) if x == "region" else state[x] for x in names]
    return np.column_stack(parts).astype(np.float32)


def by_d3rlpy(
    task: str, size: int, seed: int, method: str, setting: dict[str, float], updates: int
) -> dict[str, float]:
    import d3rlpy
    import torch
    from d3rlpy.preprocessing import StandardObservationScaler, StandardRewardScaler

    torch.set_num_threads(1)
    d3rlpy.seed(seed)
    source = TASKS[task][0]
    log = source.log(size, seed)
    names = source.columns.get("state", ["observations"])
    if isinstance(source, Process):
        last = log["step"] == source.length - 1
        log |= {"actions": log["action"], "rewards": log["reward"]}
        log |= {"terminals": log["terminated"], "timeouts": last}
    actions = source.behaviour({name: log[name][:1] for name in names}).shape[1]
    arrays = (log[name] for name in ("actions", "rewards", "terminals", "timeouts"))
    dataset = d3rlpy.dataset.MDPDataset(as_vectors(log, names), *arrays, action_size=actions)
    # Where episodes end, a shift of the rewards would change the task.
    shift = {} if isinstance(source, Process) else {"mean": 0.0, "std": np.std(log["rewards"]) or 1}
    learner = getattr(d3rlpy.algos, f"Discrete{method}Config")(
        gamma=source.gamma,
        observation_scaler=StandardObservationScaler(),
        reward_scaler=StandardRewardScaler(**shift),
        **COMMON,
        **setting,
    ).create()

    def policy(state: Columns) -> Any:
        return np.eye(actions)[learner.predict(as_vectors(state, names))]

    points = []
    seconds = 0.0
    started = time.process_time()
    quiet = {"logger_adapter": d3rlpy.logging.NoopAdapterFactory(), "show_progress": False}
    for _ in learner.fitter(dataset, updates, updates // CHECKPOINTS, **quiet):
        seconds += time.process_time() - started
        points.append({"score": score(source, policy), "seconds": seconds})
        started = time.process_time()
    return max(points, key=lambda point: point["score"])


def main() -> None:
    parser = sweep_parser(__doc__, "results/compare_logs", seeds=3)
    parser.add_argument("--tasks", nargs="+", default=list(TASKS), choices=list(TASKS))
    methods = ["GPMD", *SEARCH]
    parser.add_argument("--methods", nargs="+", default=methods, choices=methods)
    args = parser.parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    rows = []
    for task, method in product(args.tasks, args.methods):
        size, seeds = (TASKS[task][1] // 2, 1) if args.quick else (TASKS[task][1], args.seeds)
        logs = [{"task": task, "size": size, "seed": seed} for seed in range(seeds)]
        best: dict[str, float] = {}
        if method == "GPMD":
            runs = sweep.run(by_gpmd, logs)
        else:
            fixed = {"method": method, "updates": 400 if args.quick else UPDATES}
            tried = sweep.run(by_d3rlpy, [logs[0] | fixed | {"setting": x} for x in SEARCH[method]])
            best = SEARCH[method][int(np.argmax([each["score"] for each in tried]))]
            runs = sweep.run(by_d3rlpy, [log | fixed | {"setting": best} for log in logs])
        scores, seconds = ([each[name] for each in runs] for name in ("score", "seconds"))
        row = {"task": task, "method": method, "setting": str(best or "")}
        row |= {"logged": sweep.run(logged, [{"task": task}])[0], "median": np.median(scores)}
        rows.append(row | {"worst": min(scores), "seconds": np.median(seconds)})
        print(*(f"{k} {x:.4g}" if isinstance(x, float) else x for k, x in rows[-1].items()))
    sweep.write_settings(vars(args))
    sweep.write_table("compare_logs.csv", rows)


if __name__ == "__main__":
    main()
