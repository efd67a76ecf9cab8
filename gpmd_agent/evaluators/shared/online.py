"""What the evaluators that know only ``reset`` and ``step`` have in common."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from gpmd_agent.certificates.evidence import Evidence
from gpmd_agent.evaluators.shared.base import Estimator, Evaluator
from gpmd_agent.evaluators.shared.counts import Counts, Empirical
from gpmd_agent.evaluators.shared.meter import Meter
from gpmd_agent.evaluators.shared.player import Player
from gpmd_agent.problems.met import OnlineProblem
from gpmd_envs.checks import checked_number, require_count
from gpmd_envs.numerics.arrays import State


@dataclass(frozen=True)
class Online(Evaluator):
    """Shared settings.

    Args:
        reward_range: The least and the greatest reward possible, for the certificate. By default
            it takes the range seen, once every action was tried in every state met.
        confidence: Of the certificate.
        max_states: Learning stops with an error on meeting more states than this.
    """

    _: KW_ONLY
    reward_range: tuple[float, float] | None = None
    confidence: float = 0.95
    max_states: int = 1_000_000
    needs_model = False

    def __post_init__(self) -> None:
        checked_number("confidence", self.confidence, 0, 1, "()")
        require_count("max_states", self.max_states)
        if self.reward_range is not None:
            if np.shape(self.reward_range) != (2,):
                raise ValueError(f"reward_range must be (least, greatest), got {self.reward_range}")
            low = checked_number(
                "the least reward", self.reward_range[0], -math.inf, math.inf, "()"
            )
            checked_number("the greatest reward", self.reward_range[1], low, math.inf)


class OnlineEstimator(Estimator):
    problem: OnlineProblem
    default_timesteps = 100_000

    def __init__(self, settings: Online, problem: OnlineProblem, meter: Meter, seed: int) -> None:
        super().__init__(problem, meter, seed)
        self.settings = settings
        self.player = Player(problem, meter, settings.max_states)
        self.episodes = self.player.episodes

    def begin(self, env: Any) -> None:
        self.player.begin(env, self.seed)

    def model(self) -> Empirical:
        return Empirical(self.player.counts, self.problem.oracle.shape)

    def episode_means(self) -> dict[str, float | None]:
        """Over the last hundred episodes played, exploration included."""
        episodes = self.player.episodes
        means = [sum(column) / len(episodes) for column in zip(*episodes, strict=True)] or [
            None,
            None,
        ]
        return {"episode_return": means[0], "episode_length": means[1]}

    def evidence(self) -> Evidence:
        problem, counts, model = self.problem, self.player.counts, self.model()
        rewards = self.settings.reward_range
        if rewards is not None:
            rewards = _confirmed(rewards, counts)
        elif counts.low < counts.high and model.tried[problem.oracle.upper > 0].all():
            rewards = counts.low, counts.high
        unmet = None if problem.all_met else problem.unmet_penalty()
        return model.evidence(
            rewards, problem.observations.log_size, unmet, self.settings.confidence
        )

    def state(self) -> State:
        return {"counts": vars(self.player.counts), "episodes": list(self.player.episodes)}

    def restore(self, state: State) -> None:
        self.player.counts = Counts(**state["counts"])
        self.player.episodes.extend(state["episodes"])


def _confirmed(stated: tuple[float, float], counts: Counts) -> tuple[float, float] | None:
    """The range of rewards, or None if one seen shows it wrong. Rounding to float32 does not."""
    slack = 2.0**-23 * np.abs(stated)
    if counts.low < stated[0] - slack[0] or stated[1] + slack[1] < counts.high:
        return None
    return min(stated[0], counts.low), max(stated[1], counts.high)
