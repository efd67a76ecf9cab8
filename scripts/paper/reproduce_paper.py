"""Do the paper's figures hold up? GPMD against PMD on both of its tasks, and Algorithm 3's bound.

All runs evaluate exactly, and each seed draws its own MDP. The paper states no discount.
"""

from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np

from gpmd_agent import GPMD, solve, theory
from gpmd_agent.regularizers import LogBarrier, Tsallis
from gpmd_agent.sweep import Sweep, sweep_parser

TAU = 1e-3  # The paper's.
GAMMA = 0.9
STEP_SIZES = [10.0, 30.0, 100.0, 1000.0]
ITERATIONS = 1000
RESOLUTION = 1e-10  # Runs stop here, a little above the accuracy of Q* itself.
ADAPTIVE_STEP, STAGES = 100.0, 10
QUICK = {"n_states": 30, "n_actions": 10, "n_successors": 5}
TITLES = {"tsallis": "Tsallis entropy, q = 2", "barrier": "Log barrier"}

Record = dict[str, Any]


def convergence(
    task: str, algorithm: str, eta: float, seed: int, gamma: float, iterations: int, sizes: Record
) -> list[float]:
    """‖Q*_τ − Q^k_τ‖∞ for k = 0, 1, ..."""
    env: Any = gym.make("gpmd/ConstrainedMDP-v0", mdp_seed=seed, gamma=gamma, **sizes)
    h = Tsallis(2) if task == "tsallis" else LogBarrier(env.unwrapped.caps)
    best = solve(env, h, tau=TAU, gamma=gamma, tol=RESOLUTION / 10)
    agent = GPMD(
        env, h, tau=TAU, eta=eta, gamma=gamma, evaluator="exact", eps_opt=1e-14, algorithm=algorithm
    )
    errors: list[float] = []

    def record(agent: GPMD) -> bool:
        errors.append(float(np.abs(best.q - agent.q).max()))
        return errors[-1] > RESOLUTION

    record(agent)
    agent.learn(iterations=iterations, callback=record)
    return errors


def adaptive(seed: int, gamma: float, stages: int, sizes: Record) -> list[Record]:
    """The unregularized ‖Q* − Q^π‖∞ as each stage of Algorithm 3 ends, and Theorem 3's bound."""
    env: Any = gym.make("gpmd/RandomMDP-v0", mdp_seed=seed, **sizes)
    mdp = env.unwrapped.mdp
    best = solve(env, gamma=gamma, tol=RESOLUTION / 10)
    agent = GPMD(
        env, Tsallis(2), eta=ADAPTIVE_STEP, gamma=gamma, evaluator="exact", algorithm="adaptive"
    )
    rows = []
    for stage in range(stages):
        agent.learn(iterations=theory.stage_iterations(stage, eta=ADAPTIVE_STEP, gamma=gamma))
        error = np.abs(best.q - mdp.q_values(agent.policy, gamma)).max()
        bound = theory.theorem3(stage, mdp, Tsallis(2), gamma=gamma)
        rows.append(
            {"stage": stage, "iteration": len(agent.history), "error": error, "bound": bound}
        )
    return rows


def plot(
    curves: dict[tuple[str, str, float], Any], stages: Sequence[Sequence[Record]], path: Path
) -> None:
    figure, panels = plt.subplots(1, 3, figsize=(13.5, 4.3), layout="constrained")
    steps = sorted({eta for _, _, eta in curves})
    colours = dict(
        zip(steps, plt.get_cmap("viridis")(np.linspace(0, 0.85, len(steps))), strict=True)
    )
    for (task, algorithm, eta), errors in curves.items():
        label = f"η = {eta:g}" if algorithm == "gpmd" else None
        style = "-" if algorithm == "gpmd" else "--"
        panels[list(TITLES).index(task)].semilogy(errors, style, color=colours[eta], label=label)
    for panel, title in zip(panels, TITLES.values(), strict=False):
        panel.set(
            title=f"{title}: GPMD solid, PMD dashed",
            xlabel="iteration $k$",
            ylabel=r"$\|Q^\star_\tau - Q^{(k)}_\tau\|_\infty$",
        )
        panel.set_ylim(bottom=10 * RESOLUTION)
    iterations = [row["iteration"] for row in stages[0]]
    panels[2].semilogy(iterations, [row["bound"] for row in stages[0]], "k--", label="Theorem 3")
    panels[2].semilogy(
        iterations,
        np.mean([[row["error"] for row in run] for run in stages], axis=0),
        "o-",
        label="measured",
    )
    panels[2].set(
        title="Adaptive GPMD, at the end of each stage",
        xlabel="iteration",
        ylabel=r"$\|Q^\star - Q^\pi\|_\infty$",
    )
    for panel in panels:
        panel.grid(alpha=0.25)
        panel.legend(fontsize=9, loc="upper right", framealpha=0.9)
    figure.savefig(path, dpi=150)


def main() -> None:
    parser = sweep_parser(__doc__, "results/paper")
    parser.add_argument("--gamma", type=float, default=GAMMA, help="the discount")
    args = parser.parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    seeds = range(min(args.seeds, 2) if args.quick else args.seeds)
    shared = {"gamma": args.gamma, "sizes": QUICK if args.quick else {}}
    iterations = 300 if args.quick else ITERATIONS

    cases = list(product(TITLES, ("gpmd", "pmd"), STEP_SIZES[2:] if args.quick else STEP_SIZES))
    runs = [
        {"task": task, "algorithm": algorithm, "eta": eta, "seed": seed}
        for (task, algorithm, eta), seed in product(cases, seeds)
    ]
    results = sweep.run(convergence, [run | shared | {"iterations": iterations} for run in runs])
    padded = np.array(
        [np.pad(errors, (0, iterations + 1 - len(errors)), "edge") for errors in results]
    )
    curves = dict(zip(cases, padded.reshape(len(cases), len(seeds), -1).mean(axis=1), strict=True))
    stages = sweep.run(
        adaptive, [shared | {"seed": seed, "stages": 5 if args.quick else STAGES} for seed in seeds]
    )

    summary = [
        {
            "task": task,
            "algorithm": algorithm,
            "eta": eta,
            "final_error": errors[-1],
            "iterations_to_1e-4": int(np.argmax(errors < 1e-4)) or None,
        }
        for (task, algorithm, eta), errors in curves.items()
    ]
    sweep.write_settings({**vars(args), **shared, "tau": TAU, "iterations": iterations})
    sweep.write_table("summary.csv", summary)
    sweep.write_table(
        "convergence.csv",
        [
            run | {"iteration": k, "error": error}
            for run, errors in zip(runs, results, strict=True)
            for k, error in enumerate(errors)
        ],
    )
    sweep.write_table(
        "adaptive.csv", [{"seed": seed, **row} for seed in seeds for row in stages[seed]]
    )
    plot(curves, stages, Path(args.out, "paper.png"))
    for row in summary:
        print("{task:<8} {algorithm:<5} eta {eta:<6g} final error {final_error:.1e}".format(**row))


if __name__ == "__main__":
    main()
