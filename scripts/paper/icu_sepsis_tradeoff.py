"""How much survival does each step away from the clinicians' policy buy, in ICU-Sepsis?

ICU-Sepsis (Choudhary, Gupta and Thomas, 2024; package `icu-sepsis`) is built from intensive-care
records. It is a benchmark, not medical advice. An action is one of five doses of fluid with one of
five of vasopressor, and the return is the chance of survival.
"""

from pathlib import Path
from typing import Any

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np

from gpmd_agent import solve
from gpmd_agent.regularizers import KL, Bounds
from gpmd_agent.sweep import Sweep, sweep_parser
from gpmd_envs import TabularMDP

ENV = "icu_sepsis:Sepsis/ICU-Sepsis-v2"
TAUS = np.logspace(-4.5, 0, 19).tolist()
CAP = 0.02  # On each of the nine actions with a highest dose, unless clinicians use it more.


def tradeoff(capped: bool, taus: list[float]) -> dict[str, Any]:
    env: Any = gym.make(ENV)
    mdp = TabularMDP.from_env(env)
    clinicians = env.unwrapped.expert_policy
    highest = np.indices((5, 5)).max(axis=0).ravel() == 4
    closeness = KL(clinicians)  # Its zeros forbid what clinicians never do.
    rules = (
        closeness + Bounds(upper=np.where(highest, np.maximum(clinicians, CAP), 1.0))
        if capped
        else closeness
    )

    def total(policy: Any, each_step: Any) -> float:
        """The expected sum of ``each_step`` over a stay, as what charging it would cost."""
        return float(
            mdp.initial @ (mdp.values(policy, 1.0) - mdp.values(policy, 1.0, charge=each_step))
        )

    def described(policy: Any) -> dict[str, float]:
        steps = total(policy, np.ones(mdp.n_states))
        return {
            "survival": float(mdp.initial @ mdp.values(policy, 1.0)),
            "distance": total(policy, np.abs(policy - clinicians).sum(axis=1) / 2) / steps,
            "highest_doses": total(policy, policy @ highest) / steps,
        }

    return {
        "curve": [
            {"tau": tau, **described(solve(mdp, rules, tau=tau, gamma=1.0).policy)} for tau in taus
        ],
        "clinicians": described(clinicians),
        "optimal": described(solve(mdp, gamma=1.0).policy),
    }


def main() -> None:
    args = sweep_parser(__doc__, "results/icu_sepsis", seeds=None).parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    taus = TAUS[::9] if args.quick else TAUS
    free, capped = sweep.run(
        tradeoff, [{"capped": capped, "taus": taus} for capped in (False, True)]
    )
    curves = {"KL to the clinicians": free["curve"], "KL, highest doses capped": capped["curve"]}
    rows = [{"policy": name, **point} for name, curve in curves.items() for point in curve]
    sweep.write_table(
        "icu_sepsis.csv",
        rows + [{"policy": name, **free[name]} for name in ("clinicians", "optimal")],
    )
    sweep.write_settings({**vars(args), "cap": CAP})

    figure, panel = plt.subplots(figsize=(6.8, 4.4), layout="constrained")
    for name, curve in curves.items():
        panel.plot(
            *([point[key] for point in curve] for key in ("distance", "survival")),
            "o-",
            markersize=4,
            label=name,
        )
    for point in free["curve"][10::4]:
        panel.annotate(
            f"τ = {point['tau']:g}",
            (point["distance"], point["survival"]),
            xytext=(-6, 4),
            textcoords="offset points",
            ha="right",
            fontsize=8,
        )
    for name, style in (("optimal", "--"), ("clinicians", ":")):
        panel.axhline(
            free[name]["survival"],
            color="0.35",
            linestyle=style,
            label=f"{name}: {free[name]['survival']:.4f}",
        )
        print(f"{name}: survival {free[name]['survival']:.4f}")
    panel.set(
        xlabel="total variation from the clinicians' policy, per decision",
        ylabel="chance of survival",
    )
    panel.margins(0.09)
    panel.legend(frameon=False, loc="center right")
    figure.savefig(Path(args.out, "icu_sepsis.png"), dpi=150)


if __name__ == "__main__":
    main()
