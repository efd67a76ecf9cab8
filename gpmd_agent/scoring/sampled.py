"""A policy's returns in an environment or a ``Simulator``, on random numbers that a seed fixes."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gpmd_agent.problems.component_rules import by_component
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.regularizers.tables import ByObservation
from gpmd_agent.scoring.actors import Actor, fitted
from gpmd_agent.scoring.criterion import Criterion
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.play.adapters import NativeEnv
from gpmd_envs.play.collector import Collector
from gpmd_envs.play.components import Components, action_index
from gpmd_envs.play.copies import silenced
from gpmd_envs.play.randomness import Generators, random_state_kept, reseed
from gpmd_envs.play.spaces import Index
from gpmd_envs.simulation.batches import Rows, States, derived_seed, each_array
from gpmd_envs.simulation.simulator import FunctionSimulation

_ENOUGH_STEPS, _FEWEST_RUNS = 300_000, 30  # Where the number of an environment's runs is left open.


class Runs(NamedTuple):
    scores: Floats  # (n, 1 + budgets) Each run's return, and then its costs.
    drift: Floats  # (n,) What the second half of its counted steps earned over the first.
    unfinished: int  # The runs that were still going at their last step.


def in_environment(
    actor: Actor, env: gym.Env, criterion: Criterion, steps: int, n: int, seed: int, exactly: bool
) -> Runs:
    """Run i of any policy starts from the same seed. Unless ``exactly`` n, long runs are fewer."""
    named, costs_of = _costs(env, criterion)
    collector, generators = Collector(NativeEnv(env), named), Generators()
    weights, signs = _weights(criterion, steps)
    scores, drift, unfinished, taken, t = list[Floats](), list[float](), 0, 0, 0

    def behaviour(observations: list[Any]) -> list[Any]:
        observation, mask = observations[0]
        return [fitted(actor.act(observation, mask, t), env.action_space)]

    with (
        nullcontext() if criterion.keeps_time_limit else silenced(env, no_time_limit=True),
        random_state_kept(generators.of(env)),
    ):
        while len(scores) < n and (exactly or taken < _ENOUGH_STEPS or len(scores) < _FEWEST_RUNS):
            reseed(generators.of(env), own := derived_seed(seed, len(scores)))
            actor.seed(own)
            collector.reset(own)
            rows, t = [], 0
            for step in collector.collect(behaviour, steps, autoreset=criterion.average):
                costs = costs_of(step.observation[0], step.action, step.costs)
                rows.append([step.reward, *costs])
                t += 1
            scores.append(weights[:t] @ np.array(rows))
            drift.append(signs[:t] @ np.array(rows)[:, 0])
            unfinished, taken = unfinished + (not (step.terminated or step.truncated)), taken + t
    return Runs(np.array(scores), np.array(drift), unfinished)


def in_simulator(
    actor: Actor, env: gym.Env, criterion: Criterion, steps: int, n: int, seed: int
) -> Runs:
    """All runs go on together. One that ends starts again, to keep the others' draws in line."""
    named, costs_of = _costs(env, criterion)
    simulation, rng = (
        FunctionSimulation(env, _masked_actions(env), named),
        np.random.default_rng(seed),
    )
    states, going = simulation.start(n, derived_seed(seed)), np.ones(n, bool)
    scores, drift = np.zeros((n, 1 + len(criterion.budgets))), np.zeros(n)
    with random_state_kept():
        reseed([], seed)
        actor.seed(seed)
        for t, (weight, sign) in enumerate(zip(*_weights(criterion, steps), strict=True)):
            actions = actor.act_on_batch(states, env, t, rng.random(n))
            outcome = simulation.step_values(
                states, each_array(np.copy, actions), derived_seed(seed, t, 1)
            )
            costs = outcome.costs
            if len(named) < len(criterion.budgets):
                costs = _batch_costs(costs_of, criterion, states, actions, costs)
            scores += (weight * going)[:, None] * np.column_stack([outcome.rewards, costs])
            drift += sign * outcome.rewards
            states, ended = outcome.states, outcome.terminated
            going &= ~ended | criterion.average
            if not going.any():
                break
            if ended.any():
                both = States.joined([states, simulation.start(n, derived_seed(seed, t, 2))])
                states = both[np.arange(n) + n * ended]
    return Runs(scores, drift, int(going.sum()))


def _batch_costs(
    costs_of: Callable[..., list[float]],
    criterion: Criterion,
    states: States,
    actions: Any,
    observed: Floats,
) -> Floats:
    """(n, budgets). Costs that depend on the action alone are looked up once for each action."""
    costs = [budget.cost for budget in criterion.budgets]
    plain = all(isinstance(x, str) or (isinstance(x, np.ndarray) and x.ndim < 2) for x in costs)
    if not (plain and isinstance(actions, np.ndarray) and actions.ndim == 1):
        return np.array(list(map(costs_of, Rows(states.values), Rows(actions), observed)))
    distinct, places = np.unique(actions, return_inverse=True)
    found = np.array([costs_of(None, action, observed[0]) for action in distinct])[places]
    found[:, [isinstance(x, str) for x in costs]] = observed
    return found


def _masked_actions(env: gym.Env) -> Index | None:
    """They are only numbered to read masks, so that any others may be too many to list."""
    return action_index(env.action_space) if env.has_wrapper_attr("action_masks") else None


def _weights(criterion: Criterion, steps: int) -> tuple[Floats, Floats]:
    """Of each step in the score, and in the drift."""
    weights = np.array([criterion.weight(t, steps) for t in range(steps)])
    counted, signs = np.flatnonzero(weights), np.zeros(steps)
    if half := len(counted) // 2:
        signs[counted[:half]], signs[counted[-half:]] = -1 / half, 1 / half
    return weights, signs


def _costs(env: gym.Env, criterion: Criterion) -> tuple[list[str], Callable[..., list[float]]]:
    """The keys of ``info`` to read, and all costs as a function of (observation, action, those)."""
    costs = [budget.cost for budget in criterion.budgets]
    named = [cost for cost in costs if isinstance(cost, str)]
    if len(named) == len(costs):
        return named, lambda observation, action, observed: observed
    spaces = Spaces.of_env(env, finite=False, levels=criterion.action_levels)
    states, actions = spaces.observations, spaces.actions
    if isinstance(actions, Components):
        objective = by_component(Objective(None, 0.0, budgets=criterion.budgets), actions)
        costs = [budget.cost for budget in objective.budgets]
    tables = [
        x if isinstance(x, str | ByObservation) else spaces.axes.resolve("cost", x, 0.0)
        for x in costs
    ]

    def costs_of(observation: Any, action: Any, observed: Any) -> list[float]:
        column = (
            actions.columns(action) if isinstance(actions, Components) else actions.index(action)
        )
        found, read = [], iter(observed)
        for table in tables:
            if isinstance(table, str):
                found.append(next(read))
            elif isinstance(table, ByObservation):
                found.append(table(observation, len(actions))[column].sum())
            else:
                row = states.find(states.key(observation), -1) if len(table) > 1 else 0
                found.append(table[row, column].sum())
        return found

    return named, costs_of
