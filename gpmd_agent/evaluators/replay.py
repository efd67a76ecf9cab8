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

    Two behaviour policies take the steps, and both keep the hard rules. The first is optimistic
    about each state-action pair in proportion to its standard error, and finds distant rewards. The
    second samples the actions that could still be the best. The policy being learned never sees an
    exploration bonus.

    The arguments are ``reward_range``, ``return_range``, ``confidence`` and ``max_states``, which
    ``Online`` describes.

    Raises:
        ValueError: If a setting is outside its valid range.
    """

    def start(self, problem: VisitedProblem, counter: StepCounter, seed: int) -> Estimator:
        return ModelBasedEstimator(EpisodeSampler(self, problem, counter, seed))
