"""How often does each interval that the product reports hold the truth?

The problem is a machine that wears, with a rare and dear breakdown, and a budget on repairs. Every
policy's value and cost come from a dense linear solve. A limit is "binding" if the best policy
would break it, and "impossible" if every policy breaks it by a thousandth.
"""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete

from gpmd_agent import GPMD, Budget, distill, evaluate, fit, solve
from gpmd_agent.evaluators import Network, Rollout
from gpmd_agent.sweep import Sweep, sweep_parser
from gpmd_envs import Simulator, TabularEnv, TabularMDP
from gpmd_envs.numerics.arrays import Floats, Ints

LEVELS = 5
GAMMA = 0.9
ENDING = 0.25  # The chance at each step that the episode ends.
WEAR = np.arange(LEVELS)
BREAKDOWN = 0.01 * WEAR**2  # The chance at each step that the machine runs.
LOSS = 8.0
INCOME = np.column_stack([1.0 - 0.2 * WEAR, np.full(LEVELS, 0.2)])  # To run, and to repair.
REWARDS = INCOME - LOSS * np.outer(BREAKDOWN, [1, 0])
COSTS = np.tile([0.2, 1.2], (LEVELS, 1))
BEHAVIOUR = np.tile([0.6, 0.4], (LEVELS, 1))
SMALL = Network(hidden=(16,), warm_up=300)

# For each figure: whether its interval held the truth, or whether a limit was falsely called kept.
Findings = dict[str, bool]


def chain(policy: Floats) -> Floats:
    """(S, S) Running wears the machine half of the time, and a repair makes it new."""
    stay = np.eye(LEVELS)
    run = (stay + stay[np.minimum(WEAR + 1, LEVELS - 1)]) / 2
    return (1 - ENDING) * (policy[:, :1] * run + policy[:, 1:] * stay[0])


def exact(policy: Floats, table: Floats, gamma: float = GAMMA) -> float:
    """From a uniform start."""
    each = (policy * table).sum(axis=1)
    return float(np.linalg.solve(np.eye(LEVELS) - gamma * chain(policy), each).mean())


def threshold(level: int) -> Floats:
    return np.eye(2)[(level <= WEAR).astype(int)]


LIMITS = {
    "binding": (exact(threshold(2), COSTS) + exact(threshold(LEVELS), COSTS)) / 2,
    "impossible": 0.999 * exact(threshold(LEVELS), COSTS),
}


def step(wear: Ints, repair: Ints, rng: np.random.Generator) -> tuple[Any, ...]:
    wears, breaks, ends = rng.random((3, len(wear)))
    noise, fees = rng.normal(0, 0.2, (2, len(wear)))
    reward = INCOME[wear, repair] + noise - LOSS * (1 - repair) * (breaks < BREAKDOWN[wear])
    following = np.minimum(wear + (wears < 0.5), LEVELS - 1) * (1 - repair)
    return following, reward, ends < ENDING, {"cost": COSTS[wear, repair] + fees}


def simulator(network: bool) -> Simulator:
    """With a ``Box`` of observations for a network, or else numbered states."""
    if not network:
        return Simulator(
            lambda n, rng: rng.integers(LEVELS, size=n), step, Discrete(LEVELS), Discrete(2)
        )

    def on_floats(states: Floats, actions: Ints, rng: np.random.Generator) -> tuple[Any, ...]:
        following, *others = step(states[:, 0].astype(int), actions, rng)
        return following[:, None], *others

    return Simulator(
        lambda n, rng: rng.integers(LEVELS, size=(n, 1)), on_floats, Box(0, 4, (1,)), Discrete(2)
    )


def model() -> TabularMDP:
    """The last state is the ending."""
    moves = np.zeros((LEVELS + 1, 2, LEVELS + 1))
    moves[:, :, LEVELS] = np.append(np.full(LEVELS, ENDING), 1.0)[:, None]
    for action in range(2):
        moves[:LEVELS, action, :LEVELS] = chain(np.eye(2)[[action] * LEVELS])
    playing = np.arange(LEVELS + 1) < LEVELS
    rewards = np.vstack([REWARDS, np.zeros(2)])
    return TabularMDP(moves, rewards, initial=playing / LEVELS, terminal=~playing)


def logged(episodes: int, seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    episode = np.arange(episodes)
    wear = rng.integers(LEVELS, size=episodes)
    steps = []
    while len(episode):
        repair = (rng.random(len(wear)) < BEHAVIOUR[wear, 1]).astype(int)
        following, reward, ends, info = step(wear, repair, rng)
        steps.append((episode, wear, repair, reward, ends, info["cost"]))
        episode = episode[~ends]
        wear = following[~ends]
    columns = [np.concatenate(column) for column in zip(*steps, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    names = "episode", "state", "action", "reward", "terminated", "cost"
    return {name: column[order] for name, column in zip(names, columns, strict=True)}


def holds(interval: tuple[float, float], truth: float) -> bool:
    return bool(interval[0] <= truth <= interval[1])


def probabilities(policy: Any, observations: Any) -> Floats:
    """As ``action_probabilities``, but also for a policy that is over its budget."""
    return policy._action_sampler.probabilities(policy._current_policy(), observations, None)


def of_budget(interval: tuple[float, float], policy: Floats, limit: float) -> Findings:
    cost = exact(policy, COSTS)
    return {"cost": holds(interval, cost), "falsely kept": bool(interval[1] <= limit < cost)}


def of_evaluation(found: Any, truth: Callable[[Floats, Floats], float], other: Floats) -> Findings:
    """``found`` compares the threshold of 2 with the ``other`` policy."""
    value = truth(threshold(2), REWARDS)
    return {
        "value": holds(found.interval, value),
        "gain": holds(found.gain_interval, value - truth(other, REWARDS)),
        "cost": holds(found.cost_intervals[0], truth(threshold(2), COSTS)),
    }


def repairs_from(level: int) -> Callable[[Any], int]:
    return lambda wear: int(np.ravel(wear)[0] >= level)


def played(seed: int, criterion: str) -> Findings:
    def truth(policy: Floats, table: Floats) -> float:
        if criterion == "average":
            return exact(policy, table, 1.0) * ENDING
        return exact(policy, table, GAMMA if criterion == "discounted" else 1.0)

    how: Any = {
        "discounted": {"gamma": GAMMA, "episodes": 100},
        "episode": {"episodes": 100},
        "average": {"average": True, "episodes": 20, "max_steps": 100},
    }[criterion]
    budgets = [Budget("cost", 1)]
    found = evaluate(
        repairs_from(2),
        simulator(network=False),
        baseline=repairs_from(4),
        budgets=budgets,
        seed=seed,
        **how,
    )
    return of_evaluation(found, truth, threshold(4))


def on_a_log(seed: int, network: bool) -> Findings:
    found = evaluate(
        repairs_from(2),
        logged(300, seed),
        gamma=GAMMA,
        budgets=[Budget("cost", 1)],
        network=network and SMALL,
        seed=seed,
    )
    return of_evaluation(found, exact, BEHAVIOUR)


def fitted(seed: int, network: bool, limit: str) -> Findings:
    budgets = [Budget("cost", LIMITS[limit])]
    log = logged(300, seed)
    found = fit(log, gamma=GAMMA, budgets=budgets, network=network and SMALL, seed=seed)
    policy = np.array([probabilities(found, wear) for wear in range(LEVELS)])
    policy = policy[:, [found.actions.index(action) for action in range(2)]]
    value = exact(policy, REWARDS)
    assert found.cost_intervals
    findings = of_budget(found.cost_intervals[0], policy, LIMITS[limit])
    findings["gain"] = holds(found.gain_interval, value - exact(BEHAVIOUR, REWARDS))
    if found.value_interval:
        findings["value"] = holds(found.value_interval, value)
    return findings


def learned(seed: int, evaluator: str, limit: str | None) -> Findings:
    network = evaluator != "replay"
    choices: Any = {"replay": "replay", "network": SMALL, "rollout": Rollout(network=SMALL)}
    agent = GPMD(
        simulator(network),
        gamma=GAMMA,
        evaluator=choices[evaluator],
        budgets=[Budget("cost", LIMITS[limit])] if limit else [],
        seed=seed,
    ).learn(8000 if evaluator == "rollout" else 2500)
    policy = probabilities(agent, WEAR[:, None] if network else WEAR)
    value = exact(policy, REWARDS)
    findings = of_budget(agent.cost_intervals[0], policy, LIMITS[limit]) if limit else {}
    if agent.evaluation:
        findings["value"] = holds(agent.evaluation.interval, value)
    elif not limit:
        gap = max(exact(threshold(level), REWARDS) for level in range(LEVELS + 1)) - value
        findings["gap"] = holds((0, agent.certificate.gap), gap)
        findings["likely gap"] = holds((0, agent.certificate.likely_gap + 1e-9), gap)
    return findings


def distilled(seed: int) -> Findings:
    teacher = solve(model(), gamma=GAMMA)
    env = TabularEnv(model())
    tree = distill(
        teacher, env, leaves=2, gamma=GAMMA, total_timesteps=2000, episodes=100, seed=seed
    )
    assert tree.evaluation
    value = exact(tree.action_probabilities(WEAR), REWARDS)
    return {"value": holds(tree.evaluation.interval, value)}


CASES: dict[str, tuple[Callable[..., Findings], dict[str, Any]]] = {
    **{
        f"evaluate, played, {criterion}": (played, {"criterion": criterion})
        for criterion in ("discounted", "episode", "average")
    },
    "evaluate, log, table": (on_a_log, {"network": False}),
    "evaluate, log, network": (on_a_log, {"network": True}),
    **{
        f"fit, {name}, {limit}": (fitted, {"network": name == "network", "limit": limit})
        for name in ("table", "network")
        for limit in LIMITS
    },
    **{
        f"GPMD, {name}, {limit or 'no budget'}": (learned, {"evaluator": name, "limit": limit})
        for name in ("replay", "network", "rollout")
        for limit in (None, *LIMITS)
    },
    "distill": (distilled, {}),
}


def findings(case: str, seed: int) -> Findings:
    warnings.simplefilter("ignore")
    function, settings = CASES[case]
    return function(seed, **settings)


def study(
    description: str, folder: str, cases: Iterable[str], findings: Callable[[str, int], Findings]
) -> None:
    """Repeat each case as the command line says, and write the share of each finding."""
    parser = sweep_parser(description, folder, seeds=100)
    parser.add_argument("--only", default="", help="the cases whose names hold this text")
    args = parser.parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    seeds = range(2 if args.quick else args.seeds)
    runs = [{"case": case, "seed": seed} for case in cases if args.only in case for seed in seeds]
    outcomes = defaultdict[tuple[Any, str], list[bool]](list)
    for run, found in zip(runs, sweep.run(findings, runs), strict=True):
        for figure, outcome in found.items():
            outcomes[run["case"], figure].append(outcome)
    rows = [
        {"case": case, "figure": figure, "runs": len(each), "share": float(np.mean(each))}
        for (case, figure), each in outcomes.items()
    ]
    for row in rows:
        print("{case:32} {figure:14} {share:4.0%} of {runs}".format(**row))
    sweep.write_settings(vars(args))
    sweep.write_table("interval_coverage.csv", rows)


def main() -> None:
    study(__doc__, "results/interval_coverage", CASES, findings)


if __name__ == "__main__":
    main()
