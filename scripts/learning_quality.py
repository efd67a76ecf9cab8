"""How good a policy do the defaults give, on each task and with each evaluator?

Every policy is scored exactly, from the task's table. Needs the `icu-sepsis` package.
"""

import time
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent import GPMD, fit, solve
from gpmd_agent.regularizers import LogBarrier, Tsallis
from gpmd_agent.sweep import Sweep, sweep_parser
from gpmd_envs import TabularEnv, TabularMDP

SEPSIS = "icu_sepsis:Sepsis/ICU-Sepsis-v2"
TOY_TEXT = [
    "FrozenLake-v1",
    "FrozenLake8x8-v1",
    "Taxi-v4",
    "CliffWalking-v1",
    "CliffWalkingSlippery-v1",
]
CLOSE_CALLS = {"FrozenLake8x8-v1": 0.84, "CliffWalkingSlippery-v1": -66.5}  # What counts as solved.
MORE_SEEDS = 8  # Times as many on those, to measure how often replay falls short.

Record = dict[str, Any]


def episode_return(task: str, evaluator: str, size: int | None, seed: int) -> Record:
    env: Any = gym.make(task)
    mdp, limit = TabularMDP.from_env(env), min(env.spec.max_episode_steps or 200, 500)
    if task == SEPSIS:  # The same model, with its admissible actions as the mask.
        model = env.unwrapped.dynamics
        admissible = [np.isin(range(25), actions) for actions in model["admissible_actions"]]
        mdp = TabularMDP(
            model["tx_mat"],
            model["r_mat"],
            initial=mdp.initial,
            terminal=mdp.terminal,
            available=admissible,
        )
        env = gym.wrappers.TimeLimit(TabularEnv(mdp), limit)
    gamma, started = 1.0 if task == SEPSIS else 0.99, time.perf_counter()
    agent = GPMD(env, gamma=gamma, evaluator=evaluator, seed=seed).learn(size)
    return {
        "seconds": time.perf_counter() - started,
        "steps": agent.num_timesteps,
        "score": mdp.episode_return(agent.policy, limit),
        "optimal": mdp.episode_return(solve(mdp, gamma=gamma, tol=1e-6).policy, limit),
        "certificate": agent.certificate.gap,
    }


def regularized_value(task: str, evaluator: str, size: int | None, seed: int) -> Record:
    """The paper's tasks, at γ = 0.9 and τ = 0.001."""
    env: Any = gym.make(task)
    h = LogBarrier(env.unwrapped.caps) if "Constrained" in task else Tsallis()
    mdp, started = env.unwrapped.mdp, time.perf_counter()
    agent = GPMD(env, h, tau=1e-3, gamma=0.9, evaluator=evaluator, seed=seed).learn(size)
    return {
        "seconds": time.perf_counter() - started,
        "steps": agent.num_timesteps,
        "score": mdp.initial @ mdp.values(agent.policy, 0.9, 1e-3 * h.value(agent.policy)),
        "optimal": solve(mdp, h, tau=1e-3, gamma=0.9).value,
        "certificate": agent.certificate.gap,
    }


def fitted_return(task: str, evaluator: str, size: int, seed: int) -> Record:
    """``fit`` on ``size`` episodes of the clinicians' policy. States not logged act uniformly."""
    env: Any = gym.make(task)
    mdp, clinicians, rng = (
        TabularMDP.from_env(env),
        env.unwrapped.expert_policy,
        np.random.default_rng(seed),
    )
    rows = []
    for episode in range(size):
        (state, _), ended = env.reset(seed=None if episode else seed + 1), False
        while not ended:
            action = rng.choice(25, p=clinicians[state])
            successor, reward, ended, _, _ = env.step(action)
            rows.append((state, action, reward, state := successor, ended))
    started = time.perf_counter()
    result = fit(
        dict(zip(("s", "a", "r", "sp", "done"), zip(*rows, strict=True), strict=True)), gamma=1
    )
    seconds, policy = time.perf_counter() - started, mdp.uniform_policy()
    policy[np.array(result.states)] = 0
    policy[np.ix_(np.array(result.states), np.array(result.actions))] = result.policy
    scores = {"score": mdp.episode_return(policy, 500), "optimal": solve(mdp, gamma=1).value}
    return {"seconds": seconds, "steps": len(rows), **scores, "certificate": result.certificate.gap}


CASES: list[tuple[Any, str, str, int | None]] = [
    *((episode_return, task, "replay", size) for task in TOY_TEXT for size in (30_000, 100_000)),
    *((episode_return, f"gpmd/{name}-v0", "replay", 100_000) for name in ("RiverSwim", "DeepSea")),
    (episode_return, SEPSIS, "replay", 1_000_000),
    (episode_return, "FrozenLake-v1", "trajectory", 1_000_000),
    *((episode_return, task, "rollout", None) for task in TOY_TEXT[:4]),
    *(
        (regularized_value, f"gpmd/{name}MDP-v0", "rollout", None)
        for name in ("Random", "Constrained")
    ),
    *((fitted_return, SEPSIS, "fit", episodes) for episodes in (200, 20_000)),
]


def main() -> None:
    args = sweep_parser(__doc__, "results/learning_quality").parse_args()
    sweep, rows = Sweep(args.out, args.jobs, args.scheduler), []
    for function, task, evaluator, size in CASES[:1] if args.quick else CASES:
        case = {"task": task, "evaluator": evaluator, "size": size}
        close = evaluator == "replay" and task in CLOSE_CALLS
        seeds = range(args.seeds * (MORE_SEEDS if close else 1))
        results = sweep.run(function, [{**case, "seed": seed} for seed in seeds])
        rows += [{**case, "seed": seed, **results[seed]} for seed in seeds]
        medians = {
            name: np.median([each[name] for each in results[: args.seeds]]) for name in results[0]
        }
        scores = np.array([each["score"] for each in results])
        short = f", short in {np.sum(scores < CLOSE_CALLS[task])} of {len(scores)}" if close else ""
        shown = ", ".join(f"{name} {value:.6g}" for name, value in medians.items())
        print(f"{task}, {evaluator}: {shown}, worst {scores[: args.seeds].min():.6g}{short}")
    sweep.write_settings(vars(args))
    sweep.write_table("learning_quality.csv", rows)


if __name__ == "__main__":
    main()
