"""Signs that what an agent has learned is of little use."""

from typing import Any

import numpy as np

from gpmd_agent.agent.learner import Learner
from gpmd_agent.evaluators.shared.switching import FEW_STATES, chance_of_the_unknown, mostly_new
from gpmd_agent.problems.features import NetworkProblem
from gpmd_agent.sampling.base import CountingSampler
from gpmd_agent.sampling.online import OnlineSampler
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.play.components import Components
from gpmd_envs.play.grids import is_float_box, levels_of, parts_of
from gpmd_envs.play.spaces import Index, part_sizes

_COARSE = 0.1  # The share of the value that a grid may cost.
_RISING = 2.0  # At an end, a slope this many times its own change is taken to go on to the end.


def unvisited(learner: Learner) -> str | None:
    """A table knows nothing of a state that it has not seen."""
    sampler = learner.sampler
    steps = learner.counter.steps
    if not isinstance(sampler, OnlineSampler) or len(sampler.problem.rows) < FEW_STATES:
        return None
    chance = chance_of_the_unknown(sampler, learner.policy().as_table().probabilities)
    if chance < 0.5 and not mostly_new(sampler.problem, steps):
        return None
    return (
        f"most of what the policy meets is unvisited, after {steps:,} steps in "
        f"{len(sampler.problem.rows):,} states, and a table can only guess there; give more steps, "
        "or use the 'network' evaluator"
    )


def coarse_grid(learner: Learner) -> str | None:
    """Where Q bends by D from level to level, the best action between two may be D/8 better."""
    actions = learner.problem.spaces.actions
    episodes = learner.sampler.episodes
    if not actions.continuous:
        return None
    found = _q_where_played(learner)
    if found is None:
        return None
    q, weights, value = found
    sizes = part_sizes(actions.space)
    losses = 0.0
    axes: list[Any] = []
    for part in parts_of(actions.space):
        axes += levels_of(part) if is_float_box(part) else [()] * len(part_sizes(part))
    for i, levels in enumerate(axes):
        if len(levels) > 2:
            losses += float(weights @ _bend(_along(q, i, sizes, actions), levels.astype(float))) / 8
    earned, length = np.median(list(episodes), axis=0) if episodes else (0.0, np.inf)
    horizon = min(learner.problem.planning_horizon, length)
    if isinstance(learner.problem, NetworkProblem):  # Its own value can be far off.
        value = max(value, earned * horizon / length, key=abs)
    loss = losses * horizon
    if not loss > _COARSE * abs(value):
        return None
    return (
        f"the grid of actions is likely too coarse: its best levels stand so far above their "
        f"neighbours that a finer one may add {loss:.2g} to a value of {value:.3g}; give more "
        "action_levels, or their values in the useful range"
    )


def _q_where_played(learner: Learner) -> tuple[Floats, Floats, float] | None:
    """Q, with −∞ where it is unknown or forbidden; a weight for each state; and the value."""
    problem = learner.problem
    sampler = learner.sampler
    estimate = learner.iterate.estimate
    if estimate is None:
        return None
    if isinstance(problem, NetworkProblem):
        q = estimate.q(problem.recent.inputs)
        known = problem.oracle.upper > 0
        weights = np.ones(len(q))
    elif isinstance(sampler, CountingSampler):
        q = estimate.q.table
        model = sampler.model()
        known = model.tried[: len(q)]
        weights = model.n[: len(q)].sum(axis=1)
    else:
        return None
    return np.where(known, q, -np.inf), weights / (weights.sum() or 1), estimate.start_value


def _along(q: Floats, axis: int, sizes: list[int], actions: Index) -> Floats:
    """Q for each level of one dimension, with the others at their best."""
    if isinstance(actions, Components):
        return q[:, actions.starts[axis] :][:, : sizes[axis]]
    others = tuple(1 + i for i in range(len(sizes)) if i != axis)
    return q.reshape(-1, *sizes).max(axis=others)


def _bend(q: Floats, levels: Floats) -> Floats:
    """How far Q at the best level is above the line between its neighbours, times two.

    At an end, the next level stands in for it. There is no loss there if Q would still rise. Noise
    bends Q both ways, so the largest bend the other way is taken off.
    """
    best = q.argmax(axis=1)
    places = best.clip(1, len(levels) - 2)[:, None] + [-1, 0, 1]
    values = np.take_along_axis(q, places, axis=1)
    x = levels[places]
    known = np.isfinite(values).all(axis=1, keepdims=True)
    left, right = (np.diff(np.where(known, values, 0.0)) / np.diff(x)).T
    bend = (left - right) * (x[:, 2] - x[:, 0]) / 2
    drop = np.minimum(abs(left), abs(right))
    rising = (best != places[:, 1]) & (drop > _RISING * (left - right))
    with np.errstate(invalid="ignore"):
        dips = np.diff(np.diff(q) / np.diff(levels)) * (levels[2:] - levels[:-2]) / 2
    noise = dips.max(axis=1, where=np.isfinite(dips), initial=0.0)
    return np.where(rising, 0.0, np.maximum(bend - noise, 0.0))
