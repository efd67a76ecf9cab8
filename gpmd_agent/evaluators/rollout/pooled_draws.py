"""Steps drawn from a table where they decide most, and pooled over the iterations."""

import math

import numpy as np

from gpmd_agent.certificates.from_samples import evaluation_error
from gpmd_agent.evaluators.rollout.drawing import Drawing
from gpmd_agent.evaluators.rollout.settings import RolloutSettings
from gpmd_agent.evaluators.shared.base import Estimate
from gpmd_agent.evaluators.shared.meter import Meter, uninterrupted
from gpmd_agent.evaluators.shared.pooling import evaluate_on, rivals
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.problems.known import ModelProblem
from gpmd_envs.numerics.arrays import Floats, Ints, State
from gpmd_envs.numerics.linear import average, occupancy, policy_values

_GROWTH = 0.15  # A batch, as a share of the steps so far.
_EVEN = 0.6  # Of a batch is spread over all pairs alike. The certificate needs that.
_CALL_STEPS = 30_000_000


class PooledDraws(Drawing):
    """A rollout is one step, completed by the value that all steps so far give its successor."""

    def __init__(
        self, settings: RolloutSettings, problem: ModelProblem, meter: Meter, seed: int
    ) -> None:
        super().__init__(settings, problem, meter, seed)
        # The last values, and each pair's draws: for this batch, and for the next.
        self.v = self.next_v = np.zeros(self.mdp.n_states)
        self.draws = self.next_draws = np.full(len(self.pairs), 2)
        # A batch outlives a pause, so that a split run equals an unbroken one.
        self.iteration, self.done = -1, 0

    def estimate(self, choice: Choice, tau: float, iteration: int) -> Estimate:
        if self.iteration != iteration:
            self.iteration = iteration
            self.done = 0
            self.v = self.next_v
            self.draws = self.next_draws
        self._draw(
            np.random.SeedSequence([self.seed, iteration]).generate_state(1, np.uint64).item()
        )
        problem, model, policy = self.problem, self.priced(self.model()), choice.policy
        estimate, doubt = evaluate_on(model, problem, choice, tau, self.v, None)
        q, v, gamma = estimate.q, estimate.v, problem.gamma
        error = doubt.error
        # One chain tells how errors add up along the way, and which states the policy reaches.
        dynamics = model.shrunk(model.leak(gamma), 0.0)[0]
        later = policy_values(
            dynamics, policy, average(policy, error), gamma, None, 0.01 * error.max()
        )
        estimate = estimate._replace(
            eps_eval=evaluation_error(problem, self.evidence(), policy, tau, q, v),
            standard_error=float(math.hypot(error.max(), later.max())),
            details={"rollouts": round(self.draws.mean()), "horizon": 1},
        )
        weights = rivals(model, estimate, doubt, policy) * self.mdp.playable
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        reached = occupancy(dynamics, weights, model.initial, min(gamma, 0.999))
        self.next_v, self.next_draws = v, self._next_draws(reached * error)
        return estimate

    def free_estimate(self, choice: Choice, tau: float) -> Estimate | None:
        if not self.counts.any():
            return None
        return evaluate_on(self.model(), self.problem, choice, tau, self.v, None)[0]

    def state(self) -> State:
        names = "counts", "v", "next_v", "draws", "next_draws", "iteration", "done"
        return {name: getattr(self, name) for name in names}

    def restore(self, state: State) -> None:
        for name in self.state().keys() & state.keys():  # Version 1 has only the counts.
            setattr(self, name, state[name])

    def _next_draws(self, stakes: Floats) -> Ints:
        wanted = np.sqrt(stakes.ravel()[self.pairs]) + 1e-300
        shares = _EVEN / len(wanted) + (1 - _EVEN) * wanted / wanted.sum()
        size = min(_GROWTH * self.meter.steps, self.default_timesteps / 40)
        return np.ceil(max(size, len(wanted)) * shares).astype(np.int64)

    def _draw(self, key: int) -> None:
        future = np.zeros(self.mdp.n_states + 1)
        while len(costs := self.draws[self.done :].cumsum()):
            self.meter.affordable(1, costs[0])
            size = max(1, int(costs.searchsorted(min(self.meter.left, _CALL_STEPS), "right")))
            some = slice(self.done, self.done + size)
            with uninterrupted():
                self.simulator.look_ahead(
                    self.pairs[some], self.draws[some], future, key, self.counts, self.mdp.n_actions
                )
                self.done += size
                self.meter.steps += int(costs[size - 1])
