"""The base class of samplers that discover their states by stepping an environment."""

from copy import deepcopy
from typing import Any, ClassVar
from warnings import warn

import numpy as np

from gpmd_agent.certificates.evidence import Assumptions, Evidence
from gpmd_agent.problems.visited import VisitedProblem
from gpmd_agent.runs.step_counter import StepCounter
from gpmd_agent.sampling.base import CountingSampler, Guidance
from gpmd_agent.sampling.counts import Counts, EmpiricalModel
from gpmd_envs.numerics.arrays import State
from gpmd_envs.warnings import EnvironmentWarning

# Each batch has at least one environment step for this many entries of the model (its distinct
# transitions and its state-action pairs), so that planning in the model never takes most of the
# time.
_ENTRIES_PER_STEP = 50


class OnlineSampler(CountingSampler):
    """Counts every transition, in a table of the states visited so far.

    ``settings`` has ``reward_range``, ``return_range``, ``confidence`` and ``max_states``, as
    described in ``Online``.
    """

    problem: VisitedProblem
    saved: ClassVar[tuple[str, ...]] = ("behaviour",)
    _earlier: Counts | None = None  # The counts from before the environment was replaced.

    def __init__(
        self, settings: Any, problem: VisitedProblem, counter: StepCounter, seed: int
    ) -> None:
        super().__init__(problem, counter, seed)
        self.settings = settings
        self.counts = Counts()
        problem.max_states = settings.max_states
        self.behaviour = np.zeros((0, len(problem.axes.actions)))

    @property
    def model_size(self) -> int:  # type: ignore[override]
        return len(self.counts.keys) + self.behaviour.size

    @property
    def least_batch(self) -> float:
        return self.model_size / _ENTRIES_PER_STEP

    def set_env(self, env: object, replaced: bool = False) -> None:
        if replaced:
            self._earlier = deepcopy(self.counts)

    def guide(self, guidance: Guidance) -> None:
        self.behaviour = guidance.behaviour

    def model(self) -> EmpiricalModel:
        if self._earlier:
            since = self.counts.since(self._earlier)
            if since:
                warn(
                    "the new environment behaves otherwise than the previous one, so the earlier "
                    "steps are dropped",
                    EnvironmentWarning,
                    stacklevel=2,
                )
                self.counts = since
                self._earlier = None
        return EmpiricalModel(self.counts, self.problem.oracle.shape)

    def current_part(self, model: EmpiricalModel) -> EmpiricalModel:
        if self._earlier is None:
            return model
        return EmpiricalModel(self.counts.without(self._earlier), model.shape)

    def all_tried(self, model: EmpiricalModel) -> bool:
        """Whether every allowed action was tried in every state visited in this environment."""
        allowed = (self.problem.oracle.upper > 0) & self.problem.current[:, None]
        return bool(allowed.any() and model.tried[allowed].all())

    def evidence(self) -> Evidence:
        problem = self.problem
        model = self.current_part(self.model())
        counts = self.counts
        settings = self.settings
        rewards = settings.reward_range
        returns = settings.return_range
        all_tried = self.all_tried(model)
        if rewards is not None:
            rewards = _confirmed(rewards, counts.low, counts.high)
        elif counts.low < counts.high and all_tried:
            rewards = counts.low, counts.high
        if returns and self.episodes and problem.gamma == 1:  # Played returns are undiscounted.
            played = [total for total, _ in self.episodes]
            returns = _confirmed(returns, min(played), max(played))
        assumptions = Assumptions(
            reward_range=rewards,
            log_states=problem.observations.log_size,
            confidence=settings.confidence,
            return_range=returns,
            at_endings=None if all_tried else False,
            unvisited_penalty=None if problem.all_visited else problem.unvisited_penalty(),
        )
        return model.evidence(assumptions)

    def state(self) -> State:
        earlier = self._earlier and vars(self._earlier)
        return {**super().state(), "counts": vars(self.counts), "earlier": earlier}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.counts = Counts(**state["counts"])
        self._earlier = Counts(**state["earlier"]) if state["earlier"] else None


def _confirmed(stated: tuple[float, float], low: float, high: float) -> tuple[float, float] | None:
    """The ``stated`` range, or None if the observed ``low`` or ``high`` contradicts it.

    An excess that rounding to float32 can explain only widens the range.
    """
    slack = 2.0**-23 * np.abs(stated)
    if low < stated[0] - slack[0] or stated[1] + slack[1] < high:
        return None
    return min(stated[0], low), max(stated[1], high)
