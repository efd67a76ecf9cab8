"""Restores an agent's problem from a saved file, whatever its kind."""

from collections.abc import Callable

from gpmd_agent.problems.amounts import QuantityProblem
from gpmd_agent.problems.base import Problem
from gpmd_agent.problems.candidates import CandidateProblem
from gpmd_agent.problems.features import FeatureProblem
from gpmd_agent.problems.known import DetachedProblem
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.visited import VisitedProblem
from gpmd_envs.numerics.arrays import State

_RESTORERS: dict[str, Callable[[State, Objective], Problem]] = {
    DetachedProblem.tag: DetachedProblem,
    VisitedProblem.tag: VisitedProblem.restored,
    FeatureProblem.tag: FeatureProblem.restored,
    CandidateProblem.tag: CandidateProblem.restored,
    QuantityProblem.tag: QuantityProblem.restored,
}


def described_problem(problem: Problem) -> State:
    """Return the problem's state, with the tag that says which class restores it."""
    return {"problem": problem.tag, **problem.state()}


def restored_problem(content: State, objective: Objective) -> Problem:
    return _RESTORERS[content["problem"]](content, objective)
