"""Fresh rollouts for each estimate, through the environment's own ``step``."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpmd_agent.evaluators.rollout.errors import ErrorModel
from gpmd_agent.evaluators.rollout.fresh import Batch, Fresh, mean_and_variance
from gpmd_agent.evaluators.rollout.settings import RolloutSettings
from gpmd_agent.evaluators.rollout.stepping import Stepping
from gpmd_agent.evaluators.shared.base import Estimate
from gpmd_agent.evaluators.shared.meter import Meter, uninterrupted
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.problems.met import OnlineProblem
from gpmd_envs.numerics.arrays import Floats, State, padded
from gpmd_envs.numerics.linear import average
from gpmd_envs.play.restarts import Trace

_SCOUTS, _SCOUT_STEPS = 20, 50  # Rollouts from a reset, to show the starts and renew the copies.


class FreshSteps(Fresh, Stepping):
    """Rollouts start from the states met before the iteration began.

    If they meet others, or are cut short, the estimate is completed by the last one and has no
    bound on its error. An iteration that the budget cuts short is begun again.
    """

    goes_on, most_steps, default_timesteps = False, 5e6, 1_000_000

    def __init__(
        self, settings: RolloutSettings, problem: OnlineProblem, meter: Meter, seed: int
    ) -> None:
        super().__init__(settings, problem, meter, seed)
        self.v = np.zeros(0)
        self.fix_budget()

    def estimate(self, choice: Choice, tau: float, iteration: int) -> Estimate:
        problem, shared = self.problem, self.settings.shared
        for _ in range(1 if len(self.counts.keys) else 2):  # The first ones may only meet states.
            self._traces(choice, [(-1, None)], _SCOUTS, _SCOUT_STEPS)
        rows = np.flatnonzero(self.can_start())
        pairs = np.argwhere((problem.oracle.upper > 0) & self.can_start()[:, None])
        starts = [(row, None) for row in rows.tolist()] if shared else pairs.tolist()
        batch = self.open_batch(
            iteration, self._errors(choice, tau), len(starts), len(pairs) * shared
        )
        n, before = batch.rollouts, self.meter.steps
        traces = self._traces(choice, starts, n, batch.horizon)
        firsts = self._traces(choice, pairs.tolist(), n, 1) if shared else []
        batch.steps, errors = self.meter.steps - before, self._errors(choice, tau)
        policy = problem.conform(choice.policy, None)
        charge, v = tau * problem.oracle.penalty(policy), padded(self.v, len(policy)).copy()
        mean, variance = self._returns(traces, n, charge, v, shared, cut_only=True)
        error = errors.deviation(variance, n, errors.return_range(batch.horizon)).max()
        error += errors.bias(batch.horizon)
        noise = variance.max() / n if n > 1 else math.inf
        if shared:
            v[rows] = mean
            mean, variance = self._returns(firsts, n, charge, v, False, cut_only=False)
            width = errors.high - errors.low + problem.gamma * np.ptp(np.append(v, 0))
            error = problem.gamma * error + errors.deviation(variance, n, width).max()
            noise += variance.max() / n
        q = np.full(policy.shape, mean.min())
        q[tuple(pairs.T)], self.largest_q = mean, float(np.abs(mean).max())
        self.v = average(policy, q) - charge
        bounded = len(rows) == len(policy) and errors.longest < math.inf
        bounded &= not any(trace.cut for trace in traces)
        value = float(self.model().initial @ self.v)
        details = {"rollouts": n, "horizon": batch.horizon}
        return Estimate(
            q, self.v, value, float(error) if bounded else math.inf, math.sqrt(noise), details
        )

    def state(self) -> State:
        return {**super().state(), "v": self.v, "size": self.batch.size}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.v, self.batch = state["v"], Batch(size=state["size"])

    def _errors(self, choice: Choice, tau: float) -> ErrorModel:
        charge = tau * self.problem.oracle.penalty(self.problem.conform(choice.policy, None))
        rewards = self.settings.reward_range or (self.counts.low, self.counts.high)
        return ErrorModel.of(self.problem, charge, rewards, self.settings.confidence)

    def _traces(self, choice: Choice, starts: Sequence[Any], n: int, horizon: int) -> list[Trace]:
        """``n`` rollouts from each (row, action)."""
        keys, stream, found = list(self.problem.rows), self.meter.steps, []
        launches = [
            self.launch(keys, row, action, turn, stream)
            for row, action in starts
            for turn in range(n)
        ]
        course = self.course(self.problem.conform(choice.policy, None), horizon)
        for traces in self.play(course, launches):
            with uninterrupted():
                self.absorb(traces)
            found += [trace._replace(copies=[]) for trace in traces]
        return found

    def _returns(
        self, traces: list[Trace], n: int, charge: Floats, v: Floats, charged: bool, cut_only: bool
    ) -> tuple[Floats, Floats]:
        """The mean and the variance from each start. V is ``charged`` for its first step."""
        rows, returns = self.problem.rows, np.zeros(len(traces))
        for i, trace in enumerate(traces):
            last = trace.steps[-1][3] if trace.steps else None
            total = v[rows[last[0]]] if last and (trace.cut or not cut_only) else 0.0
            for t, (sight, _, reward, _) in reversed(list(enumerate(trace.steps))):
                total = (
                    reward
                    + self.problem.gamma * total
                    - charge[rows[sight[0]]] * (charged or t > 0)
                )
            returns[i] = total
        each = returns.reshape(-1, n)
        return mean_and_variance(np.array([each.sum(axis=1), (each**2).sum(axis=1)]), n)
