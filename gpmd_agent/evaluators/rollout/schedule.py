"""How a step limit is spent on rollouts with a network."""

import math
from typing import NamedTuple

# The iterations that the step limit is cut into.
ITERATIONS = 200
# An iteration has at least this many steps.
_FEWEST_STEPS = 500
# It has at most this many.
_MOST_STEPS = 1_000_000
# An iteration's gradient steps can use about this many states. With steps to spare, each gets more
# rollouts. With too few, only the likeliest actions are tried.
_STATES = 1200
# However few the steps, this many actions are tried in a state.
_FEWEST_ACTIONS = 3
# Rollouts are never so long that all actions could be tried in fewer states than this. As far as
# states repeat, the network need not generalize, and more states are worth more than length.
_FEWEST_STATES = 50
# The share of the steps that goes to the walks, which find the states,
_WALKING = 0.1
# unless that would visit more than this many for each one that is wanted.
_VISITS = 8
# The steps of each chain of a walk.
_WALK = 24
# The first walk sets the network's scales, so its chains are long enough for whole episodes,
_FIRST_WALK = 400
# and it has the steps of this many iterations.
_FIRST_ITERATIONS = 2


class Plan(NamedTuple):
    """One iteration."""

    chains: int
    walk: int  # The steps of each chain.
    states: int
    actions: int  # The most to roll out in each,
    rollouts: int  # and how often.
    horizon: int


class Measured(NamedTuple):
    """What the run has shown so far."""

    actions: float  # Allowed in a state, on average.
    completion: float = 1.0  # The share of their length that rollouts last.
    repeats: float = 1.0  # The share of a walk's visits that are to a state that it has met.
    length: int = 4  # The best one, by the last probe.
    noisy: bool = True  # Whether two rollouts of one action differ.
    needed: float = math.inf  # The rollouts that bring their noise down to the network's error.


def iteration_steps(total: float) -> float:
    return min(max(total / ITERATIONS, _FEWEST_STEPS), _MOST_STEPS)


def length_of(measured: Measured, steps: float) -> int:
    """That of the rollouts, in an iteration of so many ``steps``."""
    states = max(_FEWEST_STATES, measured.repeats * _STATES)
    affordable = steps / (states * measured.actions * measured.completion)
    return max(1, min(measured.length, int(affordable)))


def plan(
    total: float,
    left: float,
    measured: Measured,
    first: bool,
    rollouts: int | None,
    horizon: int | None,
) -> Plan:
    """``total`` is the step limit, of which ``left`` remain. The last two are the user's."""
    steps = iteration_steps(total)
    horizon = horizon or length_of(measured, steps)
    lasting = max(measured.completion * horizon, 1.0)
    actions = int(max(steps / (_STATES * lasting * (rollouts or 1)), _FEWEST_ACTIONS))
    cost = min(measured.actions, actions) * lasting  # Of one rollout of each action in a state.
    if rollouts is None:
        rollouts = max(1, round(steps / cost / _STATES)) if measured.noisy else 1
    states = steps / (1 + cost * rollouts)  # Each takes a step of the walk too.
    walking = max(states, min(_WALKING * steps, _VISITS * states))
    states = math.ceil((steps - walking) / (cost * rollouts))
    walking = min(max(walking, first * _FIRST_ITERATIONS * steps), left / 3)
    walk = int(max(1, min(_FIRST_WALK if first else _WALK, walking / 2)))
    chains = max(1, round(walking / walk))
    return Plan(chains, walk, max(1, min(states, chains * walk)), actions, rollouts, horizon)
