"""How does GPMD compare with MaskablePPO on problems of the scoreboard, at equal CPU time?

GPMD runs first, with its defaults. Each run of MaskablePPO then gets the CPU time of GPMD's slowest
run. MaskablePPO steps many copies of the simulator at once, on normalized observations and rewards.
It runs with its default settings, and with the winner of a search on another seed. The time of the
search is not counted. Needs the `sb3` extra.
"""

from typing import Any

import numpy as np

from gpmd_agent.sweep import Sweep, sweep_parser
from gpmd_envs.numerics.arrays import Array, Floats
from scripts.benchmarks.scoreboard import QUICK_STEPS, QUICK_TASK, TASKS, trained
from scripts.comparisons.contest.vectors import countdown, vector_of

COMPARED = ["fixed-cost-2", "trucks"]  # These never end, and allow every action in every state.
DEFAULT_COPIES = 8
# In these settings, the learning rate falls to zero over a run's time.
SEARCH: list[dict[str, Any]] = [
    {"copies": 128, "n_steps": 32, "batch_size": 512, "n_epochs": 4, "gae_lambda": 0.8}
    | {"gamma": gamma, "learning_rate": rate, "ent_coef": entropy}
    for gamma, rate, entropy in ((0.9, 3e-3, 0.01), (0.95, 1e-3, 0.01), (0.9, 1e-2, 0.003))
]
SEARCH_SEED = 100


def peer(task: str, settings: dict[str, Any], seconds: float, seed: int) -> dict[str, float]:
    """Train MaskablePPO, and return the better score of its greedy and its sampled policy."""
    import torch
    from sb3_contrib import MaskablePPO

    torch.set_num_threads(1)
    torch.optim.Adam([torch.zeros(1)])  # The first optimizer of a process imports for seconds.
    problem: Any = TASKS[task].make()
    options = dict(settings)
    spaces = problem.observation_space(), problem.action_space()
    copies = options.pop("copies", DEFAULT_COPIES)
    env = vector_of(problem.start, problem.step, spaces, copies, seed)
    env.gamma = options.get("gamma", env.gamma)
    left = countdown(seconds)
    if "learning_rate" in options:
        options["learning_rate"] = lambda _: settings["learning_rate"] * left()
    model = MaskablePPO("MlpPolicy", env, seed=seed, device="cpu", **options)
    model.learn(10**9, callback=lambda *_: left() > 0)

    def score(greedy: bool) -> float:
        def act(states: Floats) -> Array:
            return model.predict(env.normalize_obs(states), deterministic=greedy)[0]

        return problem.cost(act)

    return {"score": min(score(True), score(False)), "steps": model.num_timesteps}


def compared(
    sweep: Sweep, task: str, steps: float, seeds: range, search: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    """Return a row for GPMD, and one for each of the two settings of MaskablePPO."""
    ours = sweep.run(trained, [{"task": task, "steps": steps, "seed": seed} for seed in seeds])
    case = {"task": task, "seconds": max(run["seconds"] for run in ours)}
    tried = sweep.run(peer, [case | {"settings": each, "seed": SEARCH_SEED} for each in search])
    best = search[int(np.argmin([run["score"] for run in tried]))]
    results = {"GPMD": [run | {"steps": steps} for run in ours]}
    for name, settings in ("tuned", best), ("default", {}):
        runs = sweep.run(peer, [case | {"settings": settings, "seed": seed} for seed in seeds])
        results[f"MaskablePPO, {name}"] = [run | {"seconds": case["seconds"]} for run in runs]
    problem = TASKS[task].make()
    rows = []
    for method, runs in results.items():
        gaps = [problem.gap(run["score"]) for run in runs]
        row = {"task": task, "method": method, "median": np.median(gaps), "worst": max(gaps)}
        rows.append(row | {k: np.median([run[k] for run in runs]) for k in ("steps", "seconds")})
    return rows


def main() -> None:
    parser = sweep_parser(__doc__, "results/compare_maskable_ppo", seeds=3)
    args = parser.parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    if args.quick:
        rows = compared(sweep, QUICK_TASK, QUICK_STEPS, range(1), SEARCH[:1])
    else:
        seeds = range(args.seeds)
        rows = [
            x for task in COMPARED for x in compared(sweep, task, TASKS[task].steps, seeds, SEARCH)
        ]
    for row in rows:
        print("{task}, {method}: median gap {median:.2%}, worst {worst:.2%}".format(**row))
    sweep.write_settings(vars(args) | {"search": SEARCH})
    sweep.write_table("compare_maskable_ppo.csv", rows)


if __name__ == "__main__":
    main()
