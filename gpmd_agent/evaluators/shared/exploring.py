"""Evaluation on the counts, with the next steps taken by policies that explore."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from gpmd_agent.evaluators.shared.base import Estimate
from gpmd_agent.evaluators.shared.meter import Meter
from gpmd_agent.evaluators.shared.online import OnlineEstimator
from gpmd_agent.evaluators.shared.optimism import optimistic
from gpmd_agent.evaluators.shared.pooling import evaluate_on, rivals
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.problems.met import OnlineProblem
from gpmd_envs.numerics.arrays import Floats, State

_CYCLE, _LONG_CYCLE = 3, 12  # One batch in this many is played by the optimistic policy.
_FEW = 10  # Steps for each pair.
# Standard errors off each pair, times the logarithm of the number of actions: the more there are,
# the luckier the luckiest estimate.
_CAUTION = 0.2
_EFFORT = 30  # Table entries of planning for each step taken: a fraction of a cheap step's time.


class ExploringEstimator(OnlineEstimator):
    """Subclasses say how a batch of steps is gathered."""

    def __init__(self, settings: Any, problem: OnlineProblem, meter: Meter, seed: int) -> None:
        super().__init__(settings, problem, meter, seed)
        self.v = self.hopeful_v = np.zeros(0)
        self.explorer = np.zeros((0, len(problem.axes.actions)))

    @abstractmethod
    def gather(self, explorer: Floats, size: int, iteration: int) -> int:
        """Add to the counts, which have ``size`` entries to plan on. Returns the batch's steps."""

    def estimate(self, choice: Choice, tau: float, iteration: int) -> Estimate:
        problem, size = self.problem, len(self.counts.keys) + self.explorer.size
        batch = self.gather(problem.conform(self.explorer, None), size, iteration)
        model = self.priced(self.model())
        passes = max(2, int(_EFFORT * max(batch, 200) / max(size, 1)))
        caution = _CAUTION * math.log(len(problem.axes.actions))
        estimate, doubt = evaluate_on(model, problem, choice, tau, self.v, passes, caution)
        self.v = estimate.v
        # Where a state's mean says more than a pair's few steps, hope for single pairs says little.
        alike = model.n.sum() < min(
            doubt.visits.sum(where=model.tried) / 2, _FEW * model.tried.sum()
        )
        if iteration % (_LONG_CYCLE if alike else _CYCLE):
            weights = rivals(model, estimate, doubt, choice.policy)
            self.explorer = problem.oracle.project(weights, estimate.q)
        else:
            self.explorer, self.hopeful_v = optimistic(
                model, problem, self.v, doubt.error, tau, self.hopeful_v, _CYCLE * passes // 2
            )
        return estimate._replace(standard_error=float(doubt.error.max()))

    def free_estimate(self, choice: Choice, tau: float) -> Estimate | None:
        if not self.problem.rows:
            return None
        return evaluate_on(self.model(), self.problem, choice, tau, self.v, None)[0]

    def state(self) -> State:
        return {
            **super().state(),
            "v": self.v,
            "hopeful_v": self.hopeful_v,
            "explorer": self.explorer,
        }

    def restore(self, state: State) -> None:
        super().restore(state)
        self.v, self.hopeful_v, self.explorer = state["v"], state["hopeful_v"], state["explorer"]
