"""How a step limit is spent on rollouts with a network."""

import math
from typing import NamedTuple

ITERATIONS = 200  # That the step limit is cut into, if they are then within these sizes:
_FEWEST_STEPS, _MOST_STEPS = 500, 1_000_000
_STATES = 1200  # An iteration's gradient steps can use about this many. More steps go into each.
_WALKING = 0.1  # The least share of the steps that finds the states,
_WALK = 24  # in chains of this many steps an iteration.
_FIRST_WALK, _FIRST_SHARE = 400, 0.01  # The first sets the scales, so it should see whole episodes.
# The last iteration has this share of the steps, for few states, to measure the errors well.
_CHECKING, _CHECKED_STATES = 0.04, 300
# Where no state ever repeats, each last state's value is an extrapolation, and rollouts of one step
# can diverge. They get this length, at the price of having as few states as this.
_NEVER_REPEATING, _LEAST_HORIZON, _FEWEST_STATES = 0.99, 6, 50
# A state's actions share their noise, so only more states make its value accurate. Where the steps
# are too few for all actions in about this many states, only some are rolled out, for one step.
# Where no state repeats, length counts for more, and the second figure is enough.
_ENOUGH_STATES, _ENOUGH_NEW_STATES, _FEWEST_ACTIONS = 1400, 300, 3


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
    last = not first and left < min(_CHECKING * total, 8 * steps) + steps / 2
    room = (left if last else steps) / measured.completion / (rollouts or 1) / (horizon or 1)
    enough = _ENOUGH_NEW_STATES if measured.distinct > _NEVER_REPEATING else _ENOUGH_STATES
    actions = int(max(room / (_FEWEST_STATES if last else enough), _FEWEST_ACTIONS))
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
    if last:
        budget = left - chains * walk
        states = min(_CHECKED_STATES, max(chains * walk // 2, 1))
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
