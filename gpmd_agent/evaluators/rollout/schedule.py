"""How a step limit is spent on rollouts with a network."""

import math
from typing import NamedTuple

# The iterations that the step limit is cut into.
ITERATIONS = 200
# The fewest steps of an iteration.
_FEWEST_STEPS = 500
# The most steps of an iteration.
_MOST_STEPS = 1_000_000
_STATES = 1200  # An iteration's gradient steps can use about this many. More steps go into each.
# The least share of the steps that goes to the walks, which find the states.
_WALKING = 0.1
# The steps of each chain of a walk.
_WALK = 24
# The first walk sets the network's scales, so its chains are long enough for whole episodes.
_FIRST_WALK = 400
# It has at least this share of the step limit.
_FIRST_SHARE = 0.01
# If this share of a walk's states are distinct, states are taken never to repeat.
_NEVER_REPEATING = 0.99
# Each last state's value is then an extrapolation, and rollouts of one step can diverge. So they
# get this length.
_LEAST_HORIZON = 6
# The states may become as few as this, to pay for that length.
_FEWEST_STATES = 50
# A state's actions share their noise, so only more states make the values accurate. If the steps
# are too few for all actions in this many states, only some actions are tried, for one step.
_ENOUGH_STATES = 1400
# The same where states never repeat, since length counts for more there.
_ENOUGH_NEW_STATES = 300
# At least this many actions are tried in each state.
_FEWEST_ACTIONS = 3


class Plan(NamedTuple):
    """One iteration."""

    chains: int
    walk: int  # The steps of each chain.
    states: int
    actions: int  # The most to roll out in each,
    rollouts: int  # and how often.
    horizon: int


class Measured(NamedTuple):
    """What the last iteration showed."""

    actions: float  # Allowed in a state, on average.
    completion: float = 1.0  # The share of their horizon that rollouts lasted.
    distinct: float = 1.0  # The share of the walk's states that were not repeats.
    horizon: float = math.inf  # The expected discounted length of an episode.


def plan(
    total: float,
    left: float,
    measured: Measured,
    first: bool,
    rollouts: int | None,
    horizon: int | None,
) -> Plan:
    """``total`` is the step limit, of which ``left`` remain. The last two are the user's."""
    steps = min(max(total / ITERATIONS, _FEWEST_STEPS), _MOST_STEPS)
    states = _STATES
    room = steps / measured.completion / (rollouts or 1) / (horizon or 1)
    enough = _ENOUGH_NEW_STATES if measured.distinct > _NEVER_REPEATING else _ENOUGH_STATES
    actions = int(max(room / enough, _FEWEST_ACTIONS))
    cost = min(measured.actions, actions) * measured.completion  # Of one step after each of those.
    if actions < measured.actions:
        horizon = horizon or 1
    horizon = horizon or _horizon((1 - _WALKING) * steps / cost, measured, rollouts)
    # Each state takes a step of the walk too.
    walking = max(_WALKING * steps, min(states, steps / (1 + cost * horizon)))
    budget = steps - walking
    walking = min(max(walking, first * _FIRST_SHARE * total), left / 3)
    walk = int(max(1, min(_FIRST_WALK if first else _WALK, walking / 2)))
    chains = max(1, round(walking / walk))
    rollouts = rollouts or max(1, round(budget / cost / states / horizon))
    states = math.ceil(budget / cost / rollouts / horizon)
    return Plan(chains, walk, max(1, min(states, chains * walk)), actions, rollouts, horizon)


def _horizon(steps: float, measured: Measured, rollouts: int | None) -> int:
    """``steps`` is the number of states times that of the steps after each of their actions."""
    each = max(steps / _STATES, 1.0)
    # Longer rollouts have more noise and less of the network's bias, so they grow with the steps
    # that a state gets. The line is empirical, from the problems of scripts/simulator_quality.py.
    balanced = math.sqrt(each * measured.actions) / 2 - 1
    horizon = each / rollouts if rollouts else min(balanced, each)
    if measured.distinct > _NEVER_REPEATING and not rollouts:
        horizon = max(horizon, min(_LEAST_HORIZON, steps // _FEWEST_STATES))
    return max(1, round(min(horizon, 2 * measured.horizon)))
