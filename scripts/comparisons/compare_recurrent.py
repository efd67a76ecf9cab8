"""Control with the velocities hidden: a memory of four steps beside sb3-contrib's RecurrentPPO.

RecurrentPPO has RL Zoo's settings for each task, and the same steps.
"""

import time
from typing import Any

from gpmd_agent.sweep import Sweep, sweep_parser
from scripts.benchmarks.everyday_quality import trained
from scripts.problems.everyday import TASKS

COPIES = {"CartPole": 8, "Pendulum": 4}
SETTINGS: dict[str, dict[str, Any]] = {
    "CartPole": {
        "n_steps": 32,
        "batch_size": 256,
        "gae_lambda": 0.8,
        "gamma": 0.98,
        "n_epochs": 20,
        "learning_rate": lambda left: 1e-3 * left,
        "clip_range": lambda left: 0.2 * left,
    },
    "Pendulum": {
        "n_steps": 1024,
        "gamma": 0.9,
        "learning_rate": 1e-3,
        "use_sde": True,
        "sde_sample_freq": 4,
    },
}


def recurrent(task: str, steps: float, seed: int) -> dict[str, float]:
    import torch
    from sb3_contrib import RecurrentPPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    torch.set_num_threads(1)
    problem: Any = TASKS[task]
    settings = SETTINGS[task]
    network = {
        "ortho_init": False,
        "activation_fn": torch.nn.ReLU,
        "lstm_hidden_size": 64,
        "net_arch": {"pi": [64], "vf": [64]},
    }
    started = time.process_time()
    env = VecNormalize(make_vec_env(problem.make, COPIES[task], seed), gamma=settings["gamma"])
    model = RecurrentPPO("MlpLstmPolicy", env, policy_kwargs=network, seed=seed, **settings)
    model.learn(int(steps))
    seconds = time.process_time() - started
    return {"score": problem.score(model), "seconds": seconds}


def main() -> None:
    parser = sweep_parser(__doc__, "results/compare_recurrent", seeds=3)
    methods = {"GPMD": trained, "RecurrentPPO": recurrent}
    parser.add_argument("--methods", nargs="+", choices=methods, default=list(methods))
    args = parser.parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    rows = []
    for task in ["CartPole"] if args.quick else SETTINGS:
        steps = 500 if args.quick else TASKS[task].steps
        seeds = range(1 if args.quick else args.seeds)
        cases = [{"task": task, "steps": steps, "seed": seed} for seed in seeds]
        for method in args.methods:
            for case, run in zip(cases, sweep.run(methods[method], cases), strict=True):
                rows.append({"method": method} | case | run)
                print(f"{task}, {method}: {run['score']:.1f} in {run['seconds']:.0f} s")
    sweep.write_settings(vars(args))
    sweep.write_table("compare_recurrent.csv", rows)


if __name__ == "__main__":
    main()
