"""Model-based evaluation on the counts of every step so far, with optimistic exploration."""

from dataclasses import dataclass

from gpmd_agent.evaluators.shared.base import Estimator
from gpmd_agent.evaluators.shared.episodes import EpisodeSampler
from gpmd_agent.evaluators.shared.model_based import ModelBasedEstimator
from gpmd_agent.evaluators.shared.online import Online
from gpmd_agent.problems.visited import VisitedProblem
from gpmd_agent.runs.step_counter import StepCounter


@dataclass(frozen=True)
class Replay(Online):
    """Model-based: evaluates the policy in the model that all steps so far imply.

    The steps are taken by two behaviour policies, under the same hard rules. One is optimistic
    about each pair in proportion to its standard error, and finds distant rewards. The other
    samples the actions that could still be the best. The policy being learned never sees a bonus.
    """

    def start(self, problem: VisitedProblem, counter: StepCounter, seed: int) -> Estimator:
        return ModelBasedEstimator(EpisodeSampler(self, problem, counter, seed))
