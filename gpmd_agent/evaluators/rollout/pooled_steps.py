"""Short rollouts in the user's environment, started where they decide most, and pooled."""

import math
from collections import Counter
from contextlib import suppress

import numpy as np

from gpmd_agent.certificates.from_samples import evaluation_error
from gpmd_agent.evaluators.rollout.stepping import Stepping
from gpmd_agent.evaluators.shared.base import Estimate
from gpmd_agent.evaluators.shared.exploring import ExploringEstimator
from gpmd_agent.evaluators.shared.meter import Paused, uninterrupted
from gpmd_agent.oracle.oracle import Choice
from gpmd_envs.numerics.arrays import Floats, cumulated, padded
from gpmd_envs.numerics.linear import average, occupancy
from gpmd_envs.play.restarts import Launch

_HORIZON = 16  # Long enough to repay a copy of the environment.
_FEWEST, _GROWTH = 48, 0.05  # The rollouts in a batch, and its share of the steps so far.
_FROM_RESETS = 0.15  # These show the start distribution, and renew what observations hide.


class PooledSteps(Stepping, ExploringEstimator):
    goes_on = True
    default_timesteps = 200_000

    def gather(self, explorer: Floats, size: int, iteration: int) -> int:
        steps = min(_GROWTH * self.meter.steps, 50 * math.sqrt(self.meter.steps))
        wanted, left = int(max(_FEWEST, steps / _HORIZON, size / 50 / _HORIZON)), self.meter.left
        horizon = int(max(1, min(_HORIZON, left - self._owed)))
        self._launched = self.meter.affordable(wanted, horizon)
        launches = self._launches(explorer, self._launched, iteration)
        before = self.meter.steps
        with suppress(Paused):
            for traces in self.play(self.course(explorer, horizon), launches):
                with uninterrupted():
                    self.absorb(traces)
        if not len(self.counts.keys) and self.meter.left < 1:
            raise Paused
        if not len(self.counts.keys):  # The first rollouts only met states.
            return self.gather(self.problem.conform(explorer, None), size, iteration)
        return self.meter.steps - before

    def estimate(self, choice: Choice, tau: float, iteration: int) -> Estimate:
        estimate, problem = super().estimate(choice, tau, iteration), self.problem
        policy = problem.conform(choice.policy, None)
        return estimate._replace(
            eps_eval=evaluation_error(
                problem, self.evidence(), policy, tau, estimate.q, estimate.v
            ),
            details={"rollouts": self._launched, "horizon": _HORIZON},
        )

    def _launches(self, explorer: Floats, count: int, iteration: int) -> list[Launch]:
        """Half go by what is at stake in a state, and half by how little was tried there."""
        rng, startable = np.random.default_rng([self.seed, iteration]), self.can_start()
        keys, places = list(self.problem.rows), [(-1, 0)] * count
        if startable.any() and len(self.counts.keys):
            model, gamma = self.model(), min(self.problem.gamma, 0.999)
            variance = model.variance(padded(self.v, len(keys)), gamma) / model.divisor
            reached = occupancy(model.shrunk(model.leak(1), 0.0)[0], explorer, model.initial, gamma)
            stakes = np.sqrt(reached * np.sqrt(variance)).sum(axis=1)
            novelty = average(explorer, 1 / (0.1 + model.n))
            shares = [(x + 1e-300) * startable for x in (stakes, novelty)]
            weights = np.mean([share / share.sum() for share in shares], axis=0)
            rows = rng.choice(len(keys), int(count * (1 - _FROM_RESETS)), p=weights)
            actions = (cumulated(explorer[rows]) <= rng.random((len(rows), 1))).sum(axis=1)
            places[: len(rows)] = zip(rows.tolist(), actions.tolist(), strict=True)
        turns = Counter[tuple[int, int]]()
        launches = []
        for place in places:
            launches.append(self.launch(keys, *place, turns[place], iteration))
            turns[place] += 1
        return launches
