"""How a step limit is spent on rollouts with a network."""

import math
from typing import NamedTuple

# The iterations that the step limit is cut into.
ITERATIONS = 200
# An iteration has at least this many steps.
_FEWEST_STEPS = 500
# An iteration has at most this many steps. A long run gains more from further iterations, with new
# states and gradient steps, than from more rollouts of each state.
_MOST_STEPS = 250_000
# An iteration's gradient steps can use about this many states. With steps to spare, each state gets
# more rollouts. With too few steps, only the likeliest actions are tried.
_STATES = 1200
# However few the steps, this many actions are tried in a state.
_FEWEST_ACTIONS = 3
# When the rollout length is chosen, the cost of a state counts at most this many actions. With
# all 31 orders of lost sales with a fixed cost counted, the rollouts never got beyond one step.
_ENOUGH_ACTIONS = 8
# Rollouts are kept short enough that an iteration can roll out from at least this many states. The
# more often states repeat, the less the network needs to generalize, and the more the schedule
# favours more states over longer rollouts.
_FEWEST_STATES = 50
# The share of the steps that goes to the walks, which find the states to roll out from.
_WALKING = 0.1
# The walks visit at most this many states for each rollout of an action.
_VISITS = 8
# The steps of each chain of a walk.
_WALK = 24
# With a long horizon, a walk's steps go to longer chains once there are this many chains.
_CHAINS = 400
# For the long-run average, the chains are fewer and longer still. A busy queue reaches its long-run
# lengths only after tens of thousands of steps.
_LONG_RUN_CHAINS = 100
# The steps of each chain in the first walk. That walk sets the network's normalization, so its
# chains are long enough for whole episodes.
_FIRST_WALK = 400
# The first walk takes as many steps as this number of iterations.
_FIRST_ITERATIONS = 2


class Plan(NamedTuple):
    """The sizes of one iteration's walk and rollouts."""

    chains: int
    walk: int  # The steps of each chain.
    states: int
    actions: int  # The most actions to roll out in each state.
    rollouts: int  # The number of rollouts of each action.
    horizon: int


class Measured(NamedTuple):
    """The measurements so far on which the schedule depends."""

    actions: float  # The mean number of allowed actions in a state.
    completion: float = 1.0  # The mean steps of a rollout, as a share of its planned length.
    repeats: float = 1.0  # The share of a walk's visits that repeat an earlier state of that walk.
    length: int = 4  # The best rollout length, according to the last probe.
    noisy: bool = True  # Whether two rollouts of one action differ.
    # The rollouts of an action that bring the noise of their mean down to the network's error.
    needed: float = math.inf


def first_guess(actions: int, discount_horizon: float) -> Measured:
    """The values of ``Measured`` that the schedule assumes until the first probe.

    With a short discount horizon the rollouts start shorter, because their later steps would add
    more noise than they remove bias.
    """
    guess = Measured(actions)
    return guess._replace(length=math.ceil(min(guess.length, discount_horizon / 3)))


def iteration_steps(total: float) -> float:
    return min(max(total / ITERATIONS, _FEWEST_STEPS), _MOST_STEPS)


def length_of(measured: Measured, steps: float) -> int:
    """The length of the rollouts in an iteration that has ``steps`` steps."""
    states = max(_FEWEST_STATES, measured.repeats * _STATES)
    affordable = steps / (states * min(measured.actions, _ENOUGH_ACTIONS) * measured.completion)
    return max(1, min(measured.length, int(affordable)))


def plan(
    total: float,
    left: float,
    measured: Measured,
    first: bool,
    rollouts: int | None,
    horizon: int | None,
    discount_horizon: float,
    average: bool,
) -> Plan:
    """Plan the next iteration.

    Args:
        total: The step limit.
        left: The steps that remain of the limit.
        measured: The measurements so far.
        first: Whether the chains have yet to make their first walk.
        rollouts: A fixed number of rollouts of each action, or None to choose the number here.
        horizon: A fixed rollout length, or None to choose the length here.
        discount_horizon: The effective horizon of the discount, in steps.
        average: Whether the objective is the long-run average.
    """
    steps = iteration_steps(total)
    horizon = horizon or length_of(measured, steps)
    lasting = max(measured.completion * horizon, 1.0)
    actions = int(max(steps / (_STATES * lasting * (rollouts or 1)), _FEWEST_ACTIONS))
    # The steps that one rollout of each action takes in one state.
    cost = min(measured.actions, actions) * lasting
    if rollouts is None:
        rollouts = max(1, round(steps / cost / _STATES)) if measured.noisy else 1
    states = steps / (1 + cost * rollouts)  # Each state also costs one step of the walk.
    walking = max(states, min(_WALKING * steps, _VISITS * states * rollouts))
    states = math.ceil((steps - walking) / (cost * rollouts))
    walking = min(max(walking, first * _FIRST_ITERATIONS * steps), left / 3)
    wanted = walking / (_LONG_RUN_CHAINS if average else _CHAINS)
    usual = max(_WALK, min(wanted, discount_horizon))
    walk = int(max(1, min(_FIRST_WALK if first else usual, walking / 2)))
    chains = max(1, round(walking / walk))
    return Plan(chains, walk, max(1, min(states, chains * walk)), actions, rollouts, horizon)
