"""Does `solve` ever state a false value, cost or gap?

Each seed generates a model of a hard shape, an objective, a rule and perhaps budgets. The policy
that comes back is played with dense matrices, and the optimum comes from the occupancy measure's
linear or convex program. Neither shares code with the solver. Needs the `dev` extra.
"""

import warnings
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import special, stats

from gpmd_agent import Budget, solve
from gpmd_agent.regularizers import KL, Bounds, Forbid, Regularizer
from gpmd_agent.sweep import Sweep, sweep_parser
from gpmd_envs import TabularMDP
from gpmd_envs.numerics.arrays import Floats

SHAPES = ("sparse", "transient", "classes", "rare", "queue", "inventory")
OBJECTIVES = ("discounted", "horizon", "total", "average")
RULES = ("none", "forbid", "caps", "kl")
GAMMA = 0.95
HORIZON = 5
TAU = 0.2
# The error that counts as false, relative to the size of the values.
TOLERANCE = 1e-5
# The long run is 2 to one of these powers of steps. A class that leaks more slowly is closed.
DOUBLINGS = (30, 45)


@dataclass(frozen=True)
class Case:
    """A problem in dense arrays. What a row of ``moves`` lacks of 1 ends the episode."""

    shape: str
    objective: str
    rule: str
    moves: Floats  # (S, A, S)
    rewards: Floats  # (S, A)
    initial: Floats  # (S,)
    upper: Floats  # (S, A) The caps on probabilities.
    costs: Floats  # (budgets, S, A)
    limits: Floats  # (budgets,)


def random_moves(shape: str, rng: np.random.Generator) -> Floats:
    states = int(rng.choice([6, 9, 15]))
    state = np.arange(states)[:, None, None]
    successors = rng.integers(states, size=(states, 3, 2))
    chances = rng.dirichlet([2, 2], (states, 3))
    if shape == "transient":  # Nothing leads to the first three states.
        successors = np.maximum(successors, 3)
    if shape in ("classes", "rare"):
        successors = np.where(state < 3, successors, state // 3 * 3 + successors % 3)
    moves = np.zeros((states, 3, states))
    np.add.at(moves, (state, np.arange(3)[:, None], successors), chances)
    if shape == "rare":
        leaks = rng.random(moves.shape) < 0.03
        moves += leaks * 10 ** rng.uniform(-30, -2, moves.shape)
    return moves / moves.sum(axis=2, keepdims=True)


def queue(rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    """The moves, the holding cost as a reward, and the cost of each speed of service."""
    states = int(rng.integers(10, 60))
    arrival = rng.uniform(0.1, 0.4)
    moves = np.zeros((states, 3, states))
    for s in range(states):
        for a, service in enumerate([0.05, 0.3, 0.55]):
            moves[s, a, min(s + 1, states - 1)] += arrival
            moves[s, a, max(s - 1, 0)] += service
            moves[s, a, s] += 1 - arrival - service
    waiting = np.arange(states)[:, None] + np.zeros(3)
    return moves, -waiting / 10, np.tile([0.0, 1.0, 3.0], (states, 1))


def inventory(rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    """Lost sales with an order on its way: the moves, the holding cost, and the sales lost."""
    most = int(rng.integers(8, 20))
    stock, due = np.divmod(np.arange((most + 1) * 4), 4)
    demand = np.arange(8)
    chance = stats.poisson.pmf(demand, rng.uniform(0.5, 1.5))
    chance /= chance.sum()
    left = np.maximum(stock[:, None] - demand, 0)
    moves = np.zeros((len(stock), 4, len(stock)))
    for order in range(4):
        following = np.minimum(left + due[:, None], most) * 4 + order
        np.add.at(moves[:, order], (np.arange(len(stock))[:, None], following), chance)
    lost = np.maximum(demand - stock[:, None], 0) @ chance
    return moves, -np.tile(left @ chance, (4, 1)).T, np.tile(lost, (4, 1)).T


def generated(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    shape = SHAPES[seed % len(SHAPES)]
    objective = OBJECTIVES[seed // len(SHAPES) % len(OBJECTIVES)]
    rule = str(rng.choice(RULES))
    if shape in ("queue", "inventory"):
        moves, rewards, cost = (queue if shape == "queue" else inventory)(rng)
    else:
        moves = random_moves(shape, rng)
        rewards = rng.normal(size=moves.shape[:2])
        cost = rng.random(moves.shape[:2])
    states, actions = rewards.shape
    if objective == "total":  # Every step costs, and the first action may end the episode.
        rewards = -0.1 - np.abs(rewards)
        moves[:, 0] *= rng.uniform(0.5, 0.95, (states, 1))
    upper = np.full(rewards.shape, 0.7 if rule == "caps" else 1.0)
    if rule == "forbid":
        upper[:, 1:] = rng.random((states, actions - 1)) > 0.25
    starts = [np.eye(states)[rng.integers(states)], np.full(states, 1 / states)]
    initial = [*starts, rng.dirichlet(np.full(states, 0.2))][rng.integers(3)]
    costs = np.array([cost, rng.random(cost.shape)])[: rng.choice([0, 1, 1, 2])]
    case = Case(shape, objective, rule, moves, rewards, initial, upper, costs, np.zeros(0))
    # The limits are what some policy within the rules spends, so they can be kept.
    weights = (upper > 0) * rng.uniform(1, 2, actions)
    spent = played(case, weights / weights.sum(axis=1, keepdims=True), DOUBLINGS[0])[1:]
    return replace(case, limits=spent + 1e-3)


def played(case: Case, policy: Floats, doublings: int) -> Floats:
    """The value of an (S, A) or (T, S, A) policy with its penalty, and then each of its costs."""
    states, actions = case.rewards.shape
    per_state = np.einsum("...sa,ksa->...sk", policy, np.array([case.rewards, *case.costs]))
    if case.rule == "kl":
        per_state[..., 0] -= TAU * special.rel_entr(policy, 1 / actions).sum(axis=-1)
    chain = np.einsum("...sa,sat->...st", policy, case.moves)
    if case.objective == "horizon":
        chains = np.broadcast_to(chain, (HORIZON, states, states))
        steps = np.broadcast_to(per_state, (HORIZON, *per_state.shape[-2:]))
        mass = case.initial
        total = np.zeros(per_state.shape[-1])
        for chain, step in zip(chains, steps, strict=True):
            total += mass @ step
            mass = mass @ chain
        return total
    if case.objective == "average":
        chain = (chain + np.eye(states)) / 2  # This has the same long run, and no period.
        for _ in range(doublings):
            chain = chain @ chain
            chain /= chain.sum(axis=1, keepdims=True)
        return case.initial @ chain @ per_state
    chain = chain * (GAMMA if case.objective == "discounted" else 1)
    for _ in range(doublings):
        per_state = per_state + chain @ per_state
        chain = chain @ chain
    return case.initial @ per_state


def optimum(case: Case) -> tuple[float, Floats]:
    """The program's value, and the shares of the actions in its first occupancy measure.

    For the average it is Hordijk and Kallenberg's program, which allows several classes.
    """
    states, actions = case.rewards.shape
    count = {"horizon": HORIZON, "average": 2}.get(case.objective, 1)
    measures = [cp.Variable((states, actions), nonneg=True) for _ in range(count)]
    masses = [cp.sum(x, axis=1) for x in measures]
    spread = [cp.outer(mass, np.ones(actions)) for mass in masses]
    inflows = [case.moves.reshape(-1, states).T @ cp.vec(x, order="C") for x in measures]
    rules = [x <= cp.multiply(case.upper, mass) for x, mass in zip(measures, spread, strict=True)]
    if case.objective == "average":
        rules += [masses[0] == inflows[0], masses[0] + masses[1] == case.initial + inflows[1]]
        count = 1
    elif case.objective == "horizon":
        rules += [a == b for a, b in zip(masses, [case.initial, *inflows], strict=False)]
    else:
        gamma = GAMMA if case.objective == "discounted" else 1
        rules += [masses[0] == case.initial + gamma * inflows[0]]
    visits = sum(measures[:count])
    value = cp.sum(cp.multiply(case.rewards, visits))
    if case.rule == "kl":
        for x, mass in zip(measures[:count], spread, strict=False):
            value -= TAU * cp.sum(cp.rel_entr(x, mass / actions))
    for cost, limit in zip(case.costs, case.limits, strict=True):
        rules.append(cp.sum(cp.multiply(cost, visits)) <= limit)
    program = cp.Problem(cp.Maximize(value), rules)
    program.solve("CLARABEL" if case.rule == "kl" else "SCIPY")
    if program.status != "optimal":
        raise cp.SolverError(program.status)
    shares = np.maximum(measures[0].value, 0) + 1e-12 * np.maximum(measures[-1].value, 0)
    shares += 1e-24 * case.upper
    return float(program.value), shares / shares.sum(axis=1, keepdims=True)


def solved(case: Case) -> Any:
    states, actions = case.rewards.shape
    moves = np.zeros((states + 1, actions, states + 1))  # The last state is the ending.
    moves[:-1, :, :-1] = case.moves
    moves[:-1, 0, -1] = (1 - case.moves[:, 0].sum(axis=1)) * (case.objective == "total")
    moves[-1, :, -1] = 1
    size = states + (case.objective == "total")

    def padded(table: Floats) -> Floats:
        return np.concatenate([table, 0 * table[:1]])[:size]

    model = TabularMDP(
        moves[:size, :, :size],
        padded(case.rewards),
        initial=padded(case.initial),
        terminal=np.arange(size) == states,
        layout="SAS",
    )
    rules: dict[str, Regularizer] = {
        "forbid": Forbid(padded(case.upper == 0)),
        "caps": Bounds(upper=0.7),
        "kl": KL(np.full(actions, 1 / actions)),
    }
    objectives: dict[str, dict[str, Any]] = {
        "discounted": {"gamma": GAMMA},
        "horizon": {"horizon": HORIZON},
        "total": {"gamma": 1},
        "average": {"average": True},
    }
    return solve(
        model,
        rules.get(case.rule),
        tau=TAU if case.rule == "kl" else None,
        budgets=list(map(Budget, map(padded, case.costs), case.limits)),
        **objectives[case.objective],
    )


def verdict(seed: int) -> str:
    """It starts with "false" if the solution states anything that is not so."""
    case = generated(seed)
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        try:
            found = solved(case)
        except ValueError as error:
            if "a check finds" in str(error):
                return "refused, since its check refuted a cost"
            return "refused" if "rounding" in str(error) else f"false refusal: {error}"
    gap = found.certificate.gap
    if gap == np.inf:
        return "no proof" if warned else "false: no warning"
    policy = found.policy[..., : len(case.initial), :]
    if policy.min() < 0 or (policy > case.upper + 1e-9).any():
        return "false: a rule is broken"
    stated = np.append(found.value, found.costs)
    slack = TOLERANCE * (1 + np.abs(stated))
    errors = [np.abs(played(case, policy, doublings) - stated) for doublings in DOUBLINGS]
    # Without budgets the gap bounds the value's error too, as where the mean never settles.
    allowed = slack if len(case.limits) else slack + gap
    if not any((error <= allowed).all() for error in errors):
        return "false value or cost"
    if (found.costs > case.limits + slack[1:]).any():
        return "false: a budget is broken"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            best, rival = optimum(case)
    except cp.SolverError:
        return "true, but the program failed"
    # The program rounds small probabilities away, which only the long run can feel. There its
    # value counts only as far as its own policy earns it.
    if case.objective == "average" and best > found.value + gap + slack[0]:
        scores = np.array([played(case, rival, doublings) for doublings in DOUBLINGS])
        kept = (scores[:, 1:] <= case.limits + 1e-9).all()
        if case.shape == "rare" or case.rule == "kl":
            best = scores[:, 0].min() if kept else -np.inf
    if best > found.value + gap + slack[0]:
        return "false gap"
    return "true" if gap <= slack[0] else "true, with a wide gap"


def verdicts(first: int, count: int) -> list[str]:
    return [verdict(seed) for seed in range(first, first + count)]


def main() -> None:
    args = sweep_parser(__doc__, "results/solver_check", seeds=2000).parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    models = 120 if args.quick else args.seeds
    batches = [{"first": i, "count": min(50, models - i)} for i in range(0, models, 50)]
    found = [each for batch in sweep.run(verdicts, batches) for each in batch]
    rows = []
    for seed, each in enumerate(found):
        case = generated(seed)
        kind = {"shape": case.shape, "objective": case.objective, "rule": case.rule}
        rows.append({"seed": seed, **kind, "budgets": len(case.limits), "verdict": each})
    print(*(f"{count}: {name}" for name, count in Counter(found).most_common()), sep="\n")
    sweep.write_settings(vars(args))
    sweep.write_table("solver_check.csv", rows)


if __name__ == "__main__":
    main()
