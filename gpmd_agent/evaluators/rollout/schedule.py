"""How a step limit is spent on rollouts with a network."""

import math
from typing import NamedTuple

# The run's limit on environment steps is divided evenly among this many iterations.
ITERATIONS = 200
# An iteration has at least this many steps.
_FEWEST_STEPS = 500
# An iteration has at most this many steps. A long run gains more from further iterations, with new
# states and gradient steps, than from more rollouts of each state.
_MOST_STEPS = 250_000
# The network's training in one iteration can make use of about this many states, so the schedule
# aims to roll out from this many. If there are environment steps to spare, each state gets more
# rollouts. If there are too few, only the likeliest actions are tried.
_STATES = 1200
# However few the steps, this many actions are tried in a state.
_FEWEST_ACTIONS = 3
# The rollout length is chosen as if at most this many actions were tried in each state. Without
# this cap, a problem with many actions cannot afford longer rollouts: on the lost-sales inventory
# problem with a fixed cost, which has 31 order sizes, they never got beyond one step.
_ENOUGH_ACTIONS = 8
# Rollouts are kept short enough that an iteration can roll out from at least this many states. The
# more often states repeat, the less the network needs to generalize, and the more the schedule
# favours more states over longer rollouts.
_FEWEST_STATES = 50
# The share of the steps that goes to the walks, which find the states to roll out from.
_WALKING = 0.1
# A walk plays the policy to find the states from which rollouts start. Except in the first
# iteration, its steps are at most this number times the number of those start states, times the
# number of rollouts of each action.
_VISITS = 8
# The usual number of steps in each chain of a walk. A walk plays the policy along many parallel
# trajectories (chains), to find the states from which rollouts start.
_WALK = 24
# If a walk has enough steps for more than this many parallel trajectories (chains), the chains are
# made longer instead, up to the effective horizon of the discount.
_CHAINS = 400
# This takes the place of ``_CHAINS`` if the objective is the long-run average, so that the
# trajectories are fewer and longer. A busy queue reaches its long-run lengths only after tens of
# thousands of steps.
_LONG_RUN_CHAINS = 100
# The number of steps in each trajectory of the first walk, which is the first search for states to
# roll out from. The states of that walk set the network's normalization, so its trajectories are
# long enough for whole episodes.
_FIRST_WALK = 400
# The first walk, which finds the first states to roll out from, takes as many environment steps as
# this number of whole iterations.
_FIRST_ITERATIONS = 2


class Plan(NamedTuple):
    """The sizes of one iteration's walk and rollouts.

    The walk plays the policy along parallel trajectories, called chains. The rollouts then start
    from a sample of the states that the walk visited.
    """

    chains: int
    walk: int  # The number of steps in each of the walk's parallel trajectories.
    states: int
    actions: int  # The most actions to roll out in each state.
    rollouts: int  # The number of rollouts of each action.
    horizon: int


class Measured(NamedTuple):
    """The measurements so far on which the schedule depends."""

    actions: float  # The mean number of allowed actions in a state.
    completion: float = 1.0  # The mean steps of a rollout, as a share of its planned length.
    # The share of the visits that repeat an earlier state, in one walk (a search for states to roll
    # out from).
    repeats: float = 1.0
    # The best rollout length according to the last ``Probe``, which compares the bias and the noise
    # of several lengths.
    length: int = 4
    noisy: bool = True  # Whether two rollouts of one action differ.
    # The number of rollouts of one action at which the noise in their mean return is as small as
    # the error of the network's Q.
    needed: float = math.inf


def first_guess(actions: int, discount_horizon: float) -> Measured:
    """Return the values that the schedule assumes until a ``Probe`` has measured them.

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
        first: Whether no walk has been made yet. A walk plays the policy to find the states from
            which rollouts start.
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
    # Besides its rollouts, each start state costs one step of the walk that finds it.
    states = steps / (1 + cost * rollouts)
    walking = max(states, min(_WALKING * steps, _VISITS * states * rollouts))
    states = math.ceil((steps - walking) / (cost * rollouts))
    walking = min(max(walking, first * _FIRST_ITERATIONS * steps), left / 3)
    wanted = walking / (_LONG_RUN_CHAINS if average else _CHAINS)
    usual = max(_WALK, min(wanted, discount_horizon))
    walk = int(max(1, min(_FIRST_WALK if first else usual, walking / 2)))
    chains = max(1, round(walking / walk))
    return Plan(chains, walk, max(1, min(states, chains * walk)), actions, rollouts, horizon)
