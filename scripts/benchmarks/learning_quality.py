"""How good a policy do the defaults give, on each task and with each evaluator?

Every policy is scored exactly, from the task's table. Needs the `icu-sepsis` package.
"""

import re
import time
from functools import cache
from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent import GPMD, fit, solve
from gpmd_agent.evaluators import Rollout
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


def put(env: Any, observation: Any) -> None:
    """Restarts a toy-text task. A hand of cards is made up to give its total."""
    if not isinstance(observation, tuple):
        env.unwrapped.s = observation
        return
    total, env.unwrapped.dealer[0], usable_ace = observation
    env.unwrapped.player = [1, total - 11] if usable_ace else [2, total - 2]


def blackjack_value(policy: Any = None) -> float:
    """The exact return of ``policy``, which gives the chance of hitting, or of the best one."""
    cards = list(enumerate([1 / 13] * 9 + [4 / 13], 1))

    def worth(total: int, ace: bool) -> int:
        return total + 10 * (ace and total <= 11)

    @cache
    def stick(mine: int, total: int, ace: bool) -> float:
        theirs = worth(total, ace)
        if theirs >= 17:
            return 1.0 if theirs > 21 else float(np.sign(mine - theirs))
        return sum(p * stick(mine, total + c, ace or c == 1) for c, p in cards)

    @cache
    def value(total: int, ace: bool, shown: int, dealt: bool) -> float:
        if total > 21:
            return -1.0
        mine = worth(total, ace)
        hit = sum(p * value(total + c, ace or c == 1, shown, False) for c, p in cards)
        natural = 1 - {1: 4 / 13, 10: 1 / 13}.get(shown, 0.0)  # It ties only with its like.
        stay = natural if dealt and mine == 21 else stick(mine, shown, shown == 1)
        return (
            max(hit, stay)
            if policy is None
            else stay + policy((mine, shown, int(mine > total))) * (hit - stay)
        )

    hands = product(cards, repeat=3)
    return sum(p * q * r * value(a + b, 1 in (a, b), c, True) for (a, p), (b, q), (c, r) in hands)


def blackjack_return(task: str, evaluator: str, size: int, seed: int) -> Record:
    settings = Rollout(restart=put if evaluator == "restart" else None)
    started = time.perf_counter()
    agent = GPMD(task, gamma=1, evaluator=settings, seed=seed).learn(size)
    score = blackjack_value(lambda observation: agent.action_probabilities(observation)[1])
    return {
        "seconds": time.perf_counter() - started,
        "steps": agent.num_timesteps,
        "score": score,
        "optimal": blackjack_value(),
    }


def episode_return(task: str, evaluator: str, size: int | None, seed: int) -> Record:
    env: Any = gym.make(task)
    mdp = TabularMDP.from_env(env)
    limit = min(env.spec.max_episode_steps or 200, 500)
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
    gamma = {SEPSIS: 1.0, "gpmd/RandomMDP-v0": 0.9}.get(task, 0.99)
    started = time.perf_counter()
    settings: Any = evaluator
    if evaluator in ("copies", "restart"):  # The table is put out of reach.
        env = gym.wrappers.TransformReward(env, lambda reward: 2 * float(reward))
        settings = Rollout(restart=put if evaluator == "restart" else None)
    agent = GPMD(env, gamma=gamma, evaluator=settings, seed=seed).learn(size)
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
    mdp = env.unwrapped.mdp
    started = time.perf_counter()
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
    mdp = TabularMDP.from_env(env)
    clinicians = env.unwrapped.expert_policy
    rng = np.random.default_rng(seed)
    rows = []
    for episode in range(size):
        state, _ = env.reset(seed=None if episode else seed + 1)
        ended = False
        while not ended:
            action = rng.choice(25, p=clinicians[state])
            successor, reward, ended, _, _ = env.step(action)
            rows.append((state, action, reward, state := successor, ended))
    started = time.perf_counter()
    result = fit(
        dict(zip(("s", "a", "r", "sp", "done"), zip(*rows, strict=True), strict=True)), gamma=1
    )
    seconds = time.perf_counter() - started
    policy = mdp.uniform_policy()
    policy[np.array(result.states)] = 0
    policy[np.ix_(np.array(result.states), np.array(result.actions))] = result.policy
    scores = {"score": mdp.episode_return(policy, 500), "optimal": solve(mdp, gamma=1).value}
    return {"seconds": seconds, "steps": len(rows), **scores, "certificate": result.certificate.gap}


CASES: list[tuple[Any, str, str, int | None]] = [
    *((episode_return, task, "replay", size) for task in TOY_TEXT for size in (30_000, 100_000)),
    *((episode_return, f"gpmd/{name}-v0", "replay", 100_000) for name in ("RiverSwim", "DeepSea")),
    *((episode_return, "gpmd/RandomMDP-v0", "replay", size) for size in (10_000, 30_000, 100_000)),
    *((episode_return, SEPSIS, "replay", size) for size in (30_000, 1_000_000)),
    *((episode_return, task, "rollout", 2_000_000) for task in TOY_TEXT[1:3]),
    *((episode_return, "FrozenLake-v1", how, 50_000) for how in ("copies", "restart")),
    *((blackjack_return, "Blackjack-v1", how, 150_000) for how in ("copies", "restart")),
    *((episode_return, task, "rollout", None) for task in TOY_TEXT[:4]),
    *(
        (regularized_value, f"gpmd/{name}MDP-v0", "rollout", None)
        for name in ("Random", "Constrained")
    ),
    *((fitted_return, SEPSIS, "fit", episodes) for episodes in (200, 20_000)),
]


def main() -> None:
    parser = sweep_parser(__doc__, "results/learning_quality")
    parser.add_argument("--only", default="", metavar="REGEX", help="of 'task evaluator size'")
    args = parser.parse_args()
    cases = [case for case in CASES if re.search(args.only, "{1} {2} {3}".format(*case))]
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    rows = []
    for function, task, evaluator, size in cases[:1] if args.quick else cases:
        case = {"task": task, "evaluator": evaluator, "size": size}
        close = evaluator == "replay" and task in CLOSE_CALLS and size == 30_000
        seeds = range(args.seeds * (MORE_SEEDS if close else 1))
        results = sweep.run(function, [{**case, "seed": seed} for seed in seeds])
        rows += [{**case, "seed": seed, **results[seed]} for seed in seeds]
        medians = {
            name: np.median([each[name] for each in results[: args.seeds]]) for name in results[0]
        }
        scores = np.array([each["score"] for each in results])
        short = f", short in {np.sum(scores < CLOSE_CALLS[task])} of {len(scores)}" if close else ""
        shown = ", ".join(f"{name} {value:.6g}" for name, value in medians.items())
        print(
            f"{task}, {evaluator}, {size}: {shown}, worst {scores[: args.seeds].min():.6g}{short}"
        )
    sweep.write_settings(vars(args))
    sweep.write_table("learning_quality.csv", rows)


if __name__ == "__main__":
    main()
