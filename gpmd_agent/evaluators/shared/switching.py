"""When a default evaluator switches from a table to a network, and the messages that it gives."""

import math

import numpy as np

from gpmd_agent.problems.base import Problem
from gpmd_agent.problems.visited import VisitedProblem
from gpmd_agent.runs.step_counter import StepCounter
from gpmd_agent.sampling.online import OnlineSampler
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.linear import average, policy_values
from gpmd_envs.spaces.index import is_image

# A tabular learner with fewer states than this never gets the warning that its policy mostly meets
# unvisited states.
FEW_STATES = 500
# A tabular learner with fewer states than this does not switch to a network because of its size,
# since further steps may still cover all of its states.
_FEWEST_STATES = 2000
# A tabular learner switches to a network if it has found at least this many states for each step
# taken. Exploration must try each action in each state, so it takes several steps from a state.
# That keeps the ratio under a half, even if every move leads to a new state.
_NEW_SHARE = 0.55
# If a tabular learner has found fewer than this many states for each step taken,
# ``outgrown_in_play`` does not switch it to a network, whatever its other tests would say.
_SOME_NEW = 0.1
# A table counts as too large if it has more state-action pairs than the step limit, but never if it
# has at most this many.
_USUAL_LIMIT = 100_000
# A finite observation space keeps its table if the step limit allows this many steps for each
# state-action pair.
_STEPS_PER_PAIR = 20

NEW_STATES = (
    "steps keep leading to states that were never seen, so a table of states learns almost nothing"
)
VARYING_MASKS = (
    "one observation has come with different action masks, and a table only takes the actions that "
    "were always allowed there"
)
SWITCHING = (
    "{}; learning goes on with a network, which has no certificate (no proven bound on the gap to "
    "the optimum)"
)


def masks_vary(problem: Problem) -> bool:
    """Whether the problem is tabular, and one of its states has shown different action masks."""
    return isinstance(problem, VisitedProblem) and bool(problem.varying)


def mostly_new(problem: VisitedProblem, steps: int) -> bool:
    return len(problem.rows) >= max(_FEWEST_STATES, _NEW_SHARE * steps)


def outgrown(problem: VisitedProblem, counter: StepCounter) -> bool:
    return mostly_new(problem, counter.steps) and _may_switch(problem, counter)


def outgrown_in_play(sampler: OnlineSampler, policy: Floats) -> bool:
    """Whether a tabular learner that plays whole episodes should switch to a network.

    Episodes return to known states more often than rollouts do, so the rate of new states is not
    the only reason to switch. The other reasons are more state-action pairs than steps to try them
    in, image observations, and a policy that is likely to reach a state or an action without data.
    """
    problem = sampler.problem
    counter = sampler.counter
    states = len(problem.rows)
    if states < _FEWEST_STATES or not _may_switch(problem, counter):
        return False
    if mostly_new(problem, counter.steps):
        return True
    if states < _SOME_NEW * counter.steps:
        return False
    if states * len(problem.axes.actions) > max(counter.limit, _USUAL_LIMIT):
        return True
    return is_image(problem.observations.space) or chance_of_the_unknown(sampler, policy) > 0.5


def chance_of_the_unknown(sampler: OnlineSampler, policy: Floats) -> float:
    """The discounted chance that ``policy`` comes to a state or an action without data.

    States that were seen only once stand in for unseen states (the Good-Turing estimate).
    """
    model = sampler.model()
    gamma = min(sampler.problem.gamma, 0.999)
    unknown = (model.n.sum(axis=1, keepdims=True) <= 1) | ~model.tried
    policy = sampler.problem.extended(policy)
    dynamics = model.with_pseudo_counts(1e-12, 0.0)[0]
    chances = average(policy, unknown.astype(float))
    return float(
        model.initial @ policy_values(dynamics, np.where(unknown, 0.0, policy), chances, gamma)
    )


def _may_switch(problem: VisitedProblem, counter: StepCounter) -> bool:
    if problem.observations.open:
        # A custom regularizer takes the index of a state in the table. A network has only
        # observations and no such indices, so it could not call that regularizer.
        return not problem.terms.custom
    pairs = len(problem.observations) * len(problem.axes.actions)
    return not _STEPS_PER_PAIR * pairs <= counter.limit < math.inf
