"""What the evaluators that know only ``reset`` and ``step`` have in common."""

from collections.abc import Collection
from copy import deepcopy
from dataclasses import KW_ONLY, dataclass
from typing import Any
from warnings import warn

import numpy as np

from gpmd_agent.certificates.evidence import Assumed, Evidence
from gpmd_agent.evaluators.shared.base import Estimator, Evaluator
from gpmd_agent.evaluators.shared.counts import Counts, Empirical
from gpmd_agent.evaluators.shared.meter import Meter
from gpmd_agent.evaluators.shared.player import Player
from gpmd_agent.problems.met import OnlineProblem
from gpmd_envs.checks import checked_number, checked_range, require_count
from gpmd_envs.numerics.arrays import State


@dataclass(frozen=True)
class Online(Evaluator):
    """Shared settings.

    Args:
        reward_range: The least and the greatest reward possible, for the certificate. By default
            it takes the range seen, once every action was tried in every state met.
        return_range: The least and the greatest discounted return of an episode, if you know them.
        confidence: Of the certificate, and of budgets.
        max_states: Learning stops with an error on meeting more states than this.
    """

    _: KW_ONLY
    reward_range: tuple[float, float] | None = None
    return_range: tuple[float, float] | None = None
    confidence: float = 0.95
    max_states: int = 1_000_000
    needs_model = False

    def __post_init__(self) -> None:
        check_assumptions(self)


def check_assumptions(settings: Any) -> None:
    checked_number("confidence", settings.confidence, 0, 1, "()")
    require_count("max_states", settings.max_states)
    for name in ("reward", "return"):
        checked_range(name, getattr(settings, f"{name}_range"))


class OnlineEstimator(Estimator):
    """Keeps the counts of every step, among the states met."""

    problem: OnlineProblem
    default_timesteps = 100_000
    _earlier: Counts | None = None  # The counts from before the environment was replaced.

    def __init__(self, settings: Any, problem: OnlineProblem, meter: Meter, seed: int) -> None:
        super().__init__(problem, meter, seed)
        self.settings = settings
        self.counts, problem.max_states = Counts(), settings.max_states

    def doubt(self) -> None:
        self._earlier = deepcopy(self.counts)

    def model(self) -> Empirical:
        if self._earlier and (since := self.counts.since(self._earlier)):
            warn(
                "the new environment behaves otherwise, so the earlier steps are dropped",
                stacklevel=2,
            )
            self.counts, self._earlier = since, None
        return Empirical(self.counts, self.problem.oracle.shape)

    def explored(self, model: Empirical) -> bool:
        """Whether every allowed action was tried in every state met."""
        return bool(model.tried[self.problem.oracle.upper > 0].all())

    def evidence(self) -> Evidence:
        problem, model, counts, settings = self.problem, self.model(), self.counts, self.settings
        rewards, returns = settings.reward_range, settings.return_range
        explored = self.explored(model)
        if rewards is not None:
            rewards = _confirmed(rewards, counts.low, counts.high)
        elif counts.low < counts.high and explored:
            rewards = counts.low, counts.high
        if returns and self.episodes and problem.gamma == 1:  # Played returns are undiscounted.
            played = [total for total, _ in self.episodes]
            returns = _confirmed(returns, min(played), max(played))
        unmet = None if problem.all_met else problem.unmet_penalty()
        known = rewards, problem.observations.log_size, settings.confidence, returns
        return model.evidence(Assumed(*known, None if explored else False, unmet))

    def state(self) -> State:
        return {"counts": vars(self.counts), "earlier": self._earlier and vars(self._earlier)}

    def restore(self, state: State) -> None:
        self.counts = Counts(**state["counts"])
        self._earlier = Counts(**state["earlier"]) if state.get("earlier") else None


class Playing(OnlineEstimator):
    """One that plays whole episodes in the user's environment."""

    def __init__(self, settings: Online, problem: OnlineProblem, meter: Meter, seed: int) -> None:
        super().__init__(settings, problem, meter, seed)
        self.player = Player(problem, meter)
        self.episodes = self.player.episodes

    def begin(self, env: Any) -> None:
        self.player.begin(env, self.seed)

    def episode_means(self) -> dict[str, float | None]:
        return episode_means(self.player.episodes)

    def state(self) -> State:
        return {**super().state(), "episodes": list(self.player.episodes)}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.player.episodes.extend(state["episodes"])


def episode_means(episodes: Collection[tuple[float, int]]) -> dict[str, float | None]:
    """Over the last hundred episodes played, exploration included."""
    means = [sum(column) / len(episodes) for column in zip(*episodes, strict=True)]
    return dict(zip(("episode_return", "episode_length"), means or (None, None), strict=True))


def _confirmed(stated: tuple[float, float], low: float, high: float) -> tuple[float, float] | None:
    """The range, or None if what was seen shows it wrong. Rounding to float32 does not."""
    slack = 2.0**-23 * np.abs(stated)
    if low < stated[0] - slack[0] or stated[1] + slack[1] < high:
        return None
    return min(stated[0], low), max(stated[1], high)
