"""Evaluation on the counts of every step so far, with exploration by optimism."""

import math
from dataclasses import dataclass
from typing import Any

from gpmd_agent.evaluators.shared.base import Estimate, Estimator
from gpmd_agent.evaluators.shared.exploring import ExploringEstimator
from gpmd_agent.evaluators.shared.meter import Meter
from gpmd_agent.evaluators.shared.online import Online, Playing
from gpmd_agent.oracle import Choice
from gpmd_agent.problems.met import OnlineProblem
from gpmd_envs.numerics.arrays import Floats

_QUIET = 4  # Times as long a batch, when there is little to plan anew for.


@dataclass(frozen=True)
class Replay(Online):
    """Evaluates the policy on the model that all steps so far imply.

    The steps are taken by exploring policies, under the same hard rules. One is optimistic about
    each pair in proportion to its standard error, and finds distant rewards. The other settles
    close calls. The policy being learned never sees a bonus.
    """

    def start(self, problem: OnlineProblem, meter: Meter, seed: int) -> Estimator:
        return _ReplayEstimator(self, problem, meter, seed)


class _ReplayEstimator(Playing, ExploringEstimator):
    def begin(self, env: Any) -> None:
        super().begin(env)
        self._quiet = False  # Whether every pair was tried, and the last batch showed nothing new.

    def gather(self, explorer: Floats, size: int, iteration: int) -> int:
        # Batches grow with the steps so far, and are never so short that planning takes most of
        # the time.
        steps, known = self.meter.steps, len(self.counts.keys)
        batch = int(max(16, math.sqrt(steps), min(steps / 80, 5 * math.sqrt(steps)), size / 50))
        batch *= _QUIET if self._quiet else 1
        self.player.play(explorer, self.meter.affordable(batch, 1), self.counts)
        self._quiet = len(self.counts.keys) == known and self.explored(self.model())
        return batch

    def estimate(self, choice: Choice, tau: float, iteration: int) -> Estimate:
        return super().estimate(choice, tau, iteration)._replace(details=self.episode_means())
