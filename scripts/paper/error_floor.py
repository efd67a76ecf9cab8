"""Where does the error ‖Q* − Q^k‖∞ stop falling, as evaluation and optimization get less exact?

Each run is measured against Theorem 2 at every iteration. The script fails if any point lies above
the theorem's bound. With `--network` it measures the error of rollouts with a network instead.
"""

import json
import math
import sys
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from gpmd_agent import GPMD, regularizers, solve, theory
from gpmd_agent.evaluators import Noisy, Rollout
from gpmd_agent.sweep import Sweep, sweep_parser
from gpmd_envs import TabularEnv, TabularMDP
from scripts.paper import network_floor

ERRORS = np.logspace(-5, -1, 9).tolist()  # eps_eval, for fresh noise and for a fixed bias.
ALLOWANCES = np.logspace(-7, -2, 6).tolist()  # eps_opt, for an oracle that spends it.
ROLLOUTS = [8**k for k in range(6)]  # Monte-Carlo rollouts from every state, at each iteration.
BARRIER = {"env": "gpmd/ConstrainedMDP-v0", "regularizer": "logbarrier"}  # The paper's second task.
BARRIER_SIZES = 5  # That task runs only the first sizes of ROLLOUTS, since the last is slow.
GAPS = [1e-1, 1e-2, 1e-3, 1e-4]  # What each of these costs is read from the runs with rollouts.
STEP_SIZES = [0.03, 0.1, 0.3, 1.0, 10.0, math.inf]  # In units of 1/tau.
STEP_SIZE_ERROR = 1e-2  # eps_eval, as the step size varies.
WINDOW, MOST_WINDOWS = 10, 40  # A window is this many times the step's memory, (1 + ητ)/ητ.
LEVEL = 1.15  # A run has levelled off once a window is within this factor of the one before.

Record = dict[str, Any]


def measure(
    env: str,
    env_kwargs: Record,
    regularizer: str,
    tau: float,
    gamma: float,
    source: str,
    size: float,
    eta: float,
    seed: int,
) -> Record:
    """Run until the error levels off, and read the floor from one more window."""
    task = gym.make(env, **env_kwargs)
    mdp = TabularMDP.from_env(task)
    h = regularizers.parse(regularizer, getattr(task.unwrapped, "caps", None))
    best = solve(
        mdp, h, tau=tau, gamma=gamma, tol=1e-11 * max(map(abs, mdp.reward_range)) / (1 - gamma)
    )
    settings: Record = {"evaluator": "exact", "oracle": "wasteful", "eps_opt": size}
    sampled = source.startswith("rollouts")
    if sampled:
        settings = {"evaluator": Rollout(int(size)), "eps_opt": 0.0}
    elif source != "oracle":
        settings = {"evaluator": Noisy(size, fixed=source == "bias"), "eps_opt": 0.0}
    agent = GPMD(TabularEnv(mdp), h, tau=tau, eta=eta, gamma=gamma, seed=seed, **settings)

    def true_q() -> Any:
        return mdp.q_values(
            agent.policy, gamma, charge=tau * h.value(agent.policy, np.arange(mdp.n_states))
        )

    def distance(a: Any, b: Any) -> float:
        return float(np.abs(a - b)[mdp.playable].max())

    q = true_q()
    c1 = theory.initial_error(best.q, q, eta=eta, tau=tau)
    curve = [distance(best.q, q)]
    measured = []
    means = [math.inf]
    window = math.ceil(WINDOW * (1 + 1 / (eta * tau)))
    levelled = False
    for _ in range(MOST_WINDOWS):
        levelled = len(means) > 2 and means[-2] <= LEVEL * means[-1] + best.certificate.gap
        for _ in range(window):
            agent.learn(iterations=1)
            measured.append(distance(agent.q, q) if sampled else agent.history[-1]["eps_eval"])
            q = true_q()
            curve.append(distance(best.q, q))
        means.append(float(np.mean(curve[-window:])))
        if levelled:
            break

    eps_eval = max(measured)
    eps_opt = max(record["eps_opt"] for record in agent.history)
    assumptions: Record = {
        "eta": eta,
        "tau": tau,
        "gamma": gamma,
        "eps_eval": eps_eval,
        "eps_opt": eps_opt,
    }
    bounds = [theory.theorem2(k, c1, **assumptions).q for k in range(1, len(curve))]
    steps = [0, *(record["timesteps"] for record in agent.history)]
    arrival = int(np.argmax(np.array(curve) <= 2 * means[-1]))
    return {
        "eps_eval": eps_eval,
        "eps_opt": eps_opt,
        "steps_to_floor": steps[arrival],
        "floor": means[-1],
        "bound": theory.theorem2(math.inf, c1, **assumptions).q,
        "levelled": levelled,
        "iterations_to_floor": arrival,
        "above_bound": int(np.sum(np.array(curve[1:]) > np.array(bounds) + best.certificate.gap)),
        "resolution": best.certificate.gap,
        "curve": curve,
    }


def fitted_slope(rows: Sequence[Record], column: str) -> Record:
    """The log-log slope with its 95% interval, over the runs whose floor is above rounding."""
    kept = [row for row in rows if row["levelled"] and row["floor"] > 10 * row["resolution"]]
    if len({row["size"] for row in kept}) < 3:
        return {"slope": math.nan, "low": math.nan, "high": math.nan, "runs": len(kept)}
    line = stats.linregress(*(np.log([row[name] for row in kept]) for name in (column, "floor")))
    margin = stats.t.ppf(0.975, len(kept) - 2) * line.stderr
    return {
        "slope": line.slope,
        "low": line.slope - margin,
        "high": line.slope + margin,
        "runs": len(kept),
        "least_error": min(row[column] for row in kept),
        "most_error": max(row[column] for row in kept),
        "under_bound": min(row["bound"] / row["floor"] for row in kept),
    }


def costs(rows: Sequence[Record]) -> list[Record]:
    """The steps until the error is within each gap, between the sizes of batch that were run."""
    found = []
    for source in dict.fromkeys(row["source"] for row in rows if row["steps_to_floor"]):
        mine = [row for row in rows if row["source"] == source and row["steps_to_floor"]]
        points = sorted(
            np.log([[2 * r["floor"], r["steps_to_floor"]] for r in mine if r["size"] == size])
            .mean(0)
            .tolist()
            for size in {row["size"] for row in mine}
        )
        errors, spent = np.transpose(points)
        steps = np.exp(np.interp(np.log(GAPS), errors, spent, np.nan, np.nan))
        found += [
            {"source": source, "gap": gap, "steps": n} for gap, n in zip(GAPS, steps, strict=True)
        ]
    return found


def plot(rows: Sequence[Record], slopes: dict[str, Record], tau: float, path: Path) -> None:
    def means(source: str, *columns: str, by: str = "size") -> list[list[float]]:
        groups = [
            [r for r in rows if r["source"] == source and r[by] == key]
            for key in dict.fromkeys(r[by] for r in rows if r["source"] == source)
        ]
        return [[np.mean([row[column] for row in group]) for group in groups] for column in columns]

    figure, ((real, prices), (floors, curves), (allowances, steps)) = plt.subplots(
        3, 2, figsize=(10, 11), layout="constrained"
    )
    for source in (source for source in slopes if source.startswith("rollouts")):
        label = "{}: slope {slope:.2f} [{low:.2f}, {high:.2f}]".format(source, **slopes[source])
        real.loglog(*means(source, "eps_eval", "floor"), marker="o", label=label)
        prices.loglog(*means(source, "floor", "steps_to_floor"), marker="o", label=source)
    real.loglog(*means("rollouts", "eps_eval", "bound"), "k--", label="Theorem 2")
    real.set(title="Real rollouts", xlabel=r"measured $\varepsilon_\mathrm{eval}$", ylabel="floor")
    prices.set(title="What a floor costs", xlabel="floor", ylabel="steps to get within twice it")
    names = {
        "noise": "fresh noise",
        "bias": "fixed bias",
        "oracle": "wasteful oracle",
    }
    for (source, name), marker in zip(names.items(), "oso", strict=True):
        panel, column = (allowances, "eps_opt") if source == "oracle" else (floors, "eps_eval")
        label = "{}: slope {slope:.2f} [{low:.2f}, {high:.2f}]".format(name, **slopes[source])
        panel.loglog(*means(source, column, "floor"), marker=marker, label=label)
    for panel, source, column in ((floors, "noise", "eps_eval"), (allowances, "oracle", "eps_opt")):
        panel.loglog(*means(source, column, "bound"), "k--", label="Theorem 2")
        panel.set(
            xlabel=rf"$\varepsilon_\mathrm{{{column[4:]}}}$",
            ylabel=r"floor of $\|Q^\star - Q^{(k)}\|_\infty$",
        )
    shown = [row for row in rows if row["source"] == "noise" and row["seed"] == 0][::-2]
    for row, colour in zip(
        shown, plt.get_cmap("viridis")(np.linspace(0, 0.85, len(shown))), strict=True
    ):
        curves.semilogy(
            row["curve"],
            color=colour,
            label=rf"$\varepsilon_\mathrm{{eval}}$ = {row['eps_eval']:.0e}",
        )
    curves.set(
        xlabel="iteration $k$",
        ylabel=r"$\|Q^\star - Q^{(k)}\|_\infty$",
        title="Linear phase, then the floor",
    )
    etas, speeds, levels = means("step size", "eta", "iterations_to_floor", "floor", by="eta")
    steps.semilogy(
        speeds,
        levels,
        marker="o",
        label=rf"fresh noise, $\varepsilon_\mathrm{{eval}}$ = {STEP_SIZE_ERROR:g}",
    )
    for eta, speed, level in zip(etas, speeds, levels, strict=True):
        rise = 4 if eta == math.inf else -3  # Keeps the two largest steps' labels apart.
        offset = (7, rise)
        steps.annotate(f"ητ = {eta * tau:g}", (speed, level), offset, textcoords="offset points")
    steps.set(
        xlabel="iterations to twice the floor",
        ylabel="floor",
        title="A larger step: sooner, but higher",
    )
    steps.margins(y=0.08)
    steps.set_xlim(0, 1.25 * max(speeds) + 1)
    curves.set_xlim(right=1.45 * curves.get_xlim()[1])  # Room for the legend.
    real.set_ylim(bottom=real.get_ylim()[0] / 100)
    floors.set_title("Injected errors")
    allowances.set_title("Inexact optimization")
    for panel in figure.axes:
        panel.grid(alpha=0.25)
        panel.legend(frameon=False, fontsize=9)
    figure.savefig(path, dpi=150)


def plot_slopes(slopes: dict[str, Record], path: Path) -> None:
    """Draw the README's panel: the floor's log-log slope for each kind of error in Q.

    The panel needs only the rows of slopes.csv, which ``slopes`` holds by their source.
    """
    names = {
        "rollouts": "Real rollouts",
        "rollouts, log barrier": "Real rollouts, log barrier",
        "noise": "Injected noise",
        "bias": "Injected fixed bias",
    }
    shown = {name: slopes[source] for source, name in names.items() if source in slopes}
    figure, panel = plt.subplots(figsize=(7.5, 3.4), layout="constrained")
    for place, row in enumerate(shown.values()):
        panel.plot([row["low"], row["high"]], [place, place], color="C0", linewidth=2)
        panel.plot(row["slope"], place, "o", color="C0")
        label = f"{row['slope']:.2f}"
        panel.annotate(
            label, (row["slope"], place), (0, 7), textcoords="offset points", ha="center"
        )
    panel.axvline(1, color="k", linestyle="--", linewidth=1)
    panel.axvline(2, color="0.5", linestyle=":", linewidth=1)
    panel.text(1.015, -0.45, "linear: the paper's bound")
    panel.text(2.015, -0.45, "quadratic", color="0.35")
    panel.set_yticks(range(len(shown)), list(shown))
    panel.set_ylim(len(shown) - 0.5, -0.8)
    panel.set_xlim(min(0.9, panel.get_xlim()[0]), max(2.25, panel.get_xlim()[1]))
    error = r"\varepsilon_\mathrm{eval}"
    panel.set_title(f"How fast the error floor falls as the error in Q, ${error}$, shrinks")
    panel.set_xlabel(rf"log-log slope $p$ in floor $\propto {error}^p$, with its 95% interval")
    panel.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = sweep_parser(__doc__, "results/error_floor")
    parser.add_argument("--env", default="gpmd/RandomMDP-v0", help="any environment with a table")
    parser.add_argument(
        "--env-kwargs", type=json.loads, default={}, metavar="JSON", help="for gym.make"
    )
    parser.add_argument("--regularizer", default="tsallis:q=2", help="as for gpmd train")
    parser.add_argument("--tau", type=float, default=1e-3, help="the weight of the penalty")
    parser.add_argument("--gamma", type=float, default=0.9, help="the discount")
    parser.add_argument("--eta", type=float, help="the step size; 1/tau if not given")
    parser.add_argument("--network", action="store_true", help="see network_floor.py")
    args = parser.parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    eta = args.eta or 1 / args.tau
    if args.network:
        sweep.write_settings(vars(args))
        network_floor.run(sweep, args.seeds, args.quick)
        return
    if args.quick and args.env.startswith("gpmd/") and args.env.endswith("MDP-v0"):
        args.env_kwargs = {"n_states": 60, "n_actions": 20, "n_successors": 5, **args.env_kwargs}

    stride = 2 if args.quick else 1
    paper = args.env == parser.get_default("env")
    # With fewer rollouts the errors are as large as the gaps between actions, and the curve is
    # flat.
    rollouts = [128, 512, 2048] if args.quick else ROLLOUTS
    cases = [
        *product(("noise", "bias"), ERRORS[::stride], [eta]),
        *product(["rollouts"], rollouts, [eta]),
        *product(["rollouts, log barrier"] * paper, rollouts[:BARRIER_SIZES], [eta]),
        *product(["oracle"], ALLOWANCES[::stride], [eta]),
        *(
            ("step size", STEP_SIZE_ERROR, step / args.tau)
            for step in STEP_SIZES[stride - 1 :: stride]
        ),
    ]
    task = {
        name: getattr(args, name) for name in ("env", "env_kwargs", "regularizer", "tau", "gamma")
    }
    runs = [
        {"source": source, "size": size, "eta": step, "seed": seed}
        for (source, size, step), seed in product(
            cases, range(min(args.seeds, 2) if args.quick else args.seeds)
        )
    ]
    results = sweep.run(
        measure, [task | run | (BARRIER if "barrier" in run["source"] else {}) for run in runs]
    )
    rows = [run | result for run, result in zip(runs, results, strict=True)]
    slopes = {
        source: fitted_slope(
            [row for row in rows if row["source"] == source],
            "eps_opt" if source == "oracle" else "eps_eval",
        )
        for source in dict.fromkeys(source for source, _, _ in cases if source != "step size")
    }

    sweep.write_settings(vars(args))
    sweep.write_table(
        "error_floor.csv", [{k: v for k, v in row.items() if k != "curve"} for row in rows]
    )
    sweep.write_table(
        "slopes.csv", [{"source": source, **slope} for source, slope in slopes.items()]
    )
    sweep.write_table(
        "curves.csv",
        [
            {**run, "iteration": k, "error": error}
            for run, row in zip(runs, rows, strict=True)
            for k, error in enumerate(row["curve"])
        ],
    )
    sweep.write_table("costs.csv", costs(rows))
    for row in costs(rows):
        print("{source}: a gap of {gap:g} costs {steps:.2g} steps".format(**row))
    plot(rows, slopes, args.tau, Path(args.out, "error_floor.png"))
    plot_slopes(slopes, Path(args.out, "slopes.png"))
    for source, slope in slopes.items():
        print(
            "{:<9} slope {slope:.2f} [{low:.2f}, {high:.2f}] from {runs} runs".format(
                source, **slope
            )
        )
    unsettled = sum(not row["levelled"] for row in rows)
    if unsettled:
        print(f"{unsettled} run(s) had not levelled off, and are left out of the slopes")
    above = sum(
        row["above_bound"] + (row["floor"] > row["bound"] + row["resolution"]) for row in rows
    )
    if above:
        sys.exit(f"{above} point(s) lie above Theorem 2's bound")


if __name__ == "__main__":
    main()
