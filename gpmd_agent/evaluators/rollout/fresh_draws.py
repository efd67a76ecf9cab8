"""Fresh rollouts for each estimate, drawn from a table by the compiled simulator."""

import math

import numpy as np

from gpmd_agent.evaluators.rollout.drawing import Drawing
from gpmd_agent.evaluators.rollout.errors import ErrorModel
from gpmd_agent.evaluators.rollout.fresh import Batch, Fresh, mean_and_variance
from gpmd_agent.evaluators.rollout.settings import RolloutSettings
from gpmd_agent.evaluators.shared.base import Estimate
from gpmd_agent.evaluators.shared.meter import Meter, uninterrupted
from gpmd_agent.oracle import Choice
from gpmd_agent.problems.known import ModelProblem
from gpmd_envs.numerics.arrays import Floats, Ints, State
from gpmd_envs.numerics.compiled import kernel

_SINGLE_STEPS = 1.5  # For each step spent on rollouts. The certificate is built on these.
_CALL_STEPS, _CALL_ROLLOUTS = 30_000_000, 1 << 16  # Bound a call's time and its memory.


class FreshDraws(Drawing, Fresh):
    most_steps = 5e9

    def __init__(
        self, settings: RolloutSettings, problem: ModelProblem, meter: Meter, seed: int
    ) -> None:
        super().__init__(settings, problem, meter, seed)
        self.starts = np.flatnonzero(~self.mdp.terminal) if settings.shared else self.pairs
        self.largest_q = self._largest_reward = max(map(abs, self.mdp.reward_range))
        self.fix_budget()

    def estimate(self, choice: Choice, tau: float, iteration: int) -> Estimate:
        charge = tau * choice.penalty
        errors = ErrorModel.of(
            self.problem, charge, self.mdp.reward_range, self.settings.confidence
        )
        batch = self.open_batch(
            iteration, errors, len(self.starts), len(self.pairs) * self.settings.shared
        )
        n = batch.rollouts
        keys = np.random.SeedSequence([self.seed, iteration]).generate_state(2, np.uint64).tolist()

        self._roll_out(choice.policy, charge, *keys)
        mean, variance = mean_and_variance(batch.moments, n)
        error = errors.deviation(variance, n, errors.return_range(batch.horizon)).max()
        error += errors.bias(batch.horizon)
        noise = variance.max() / n if n > 1 else math.inf
        q = np.zeros(self.mdp.shape)
        if self.settings.shared:
            v = np.zeros(self.mdp.n_states)
            v[self.starts] = mean
            draws = self._step_once(v, keys[1])
            mean, variance = batch.ahead
            gamma, (low, high) = self.problem.gamma, self.mdp.reward_range
            width = high - low + gamma * np.ptp(v if self.mdp.dynamics.endless else np.append(v, 0))
            error = gamma * error + errors.deviation(variance, draws, width).max()
            noise += variance.max() / draws
        q.ravel()[self.pairs] = mean
        self.largest_q = min(float(np.abs(mean).max()) or math.inf, self._largest_reward)
        v = choice.backup(q, tau)
        details = {"rollouts": n, "horizon": batch.horizon}
        return Estimate(q, v, float(self.mdp.initial @ v), float(error), math.sqrt(noise), details)

    def state(self) -> State:
        return {"counts": self.counts, "batch": vars(self.batch)}

    def restore(self, state: State) -> None:
        self.counts, self.batch = state["counts"], Batch(**state["batch"])

    def _roll_out(self, policy: Floats, charge: Floats, key: int, first_step_key: int) -> None:
        batch, gamma = self.batch, self.problem.gamma
        planned = batch.rollouts * len(self.starts) * batch.horizon
        behaviour = self.simulator.behaviour(policy, charge, planned)
        per_call = min(_CALL_ROLLOUTS, 1 + _CALL_STEPS // batch.horizon)
        while missing := batch.rollouts * len(self.starts) - batch.played:
            size = self.meter.affordable(min(missing, per_call), batch.horizon)
            turn = batch.played % len(self.starts)
            starts: Ints = np.resize(
                np.append(self.starts[turn:][:size], self.starts[:turn][:size]), size
            )
            horizon = batch.horizon
            if not self.settings.shared:
                outcomes, rewards = self.simulator.step(starts, first_step_key, batch.played)
                starts, horizon = self.mdp.dynamics.targets[outcomes], horizon - 1
            returns, steps = self.simulator.roll_out(
                behaviour, starts, gamma, horizon, key, batch.played
            )
            with uninterrupted():
                if not self.settings.shared:
                    returns, steps = rewards + gamma * returns, steps + size
                    np.add.at(self.counts, outcomes, 1)
                _tally(batch.moments, turn, returns)
                batch.played += size
                batch.steps += steps
                self.meter.steps += steps

    def _step_once(self, v: Floats, key: int) -> int:
        """Draw single steps from every pair. Returns how many each one got."""
        batch, future = self.batch, np.append(self.problem.gamma * v, 0.0)
        draws = batch.rollouts
        if not self.settings.eps_eval:
            draws = max(2, math.ceil(_SINGLE_STEPS * batch.steps / len(self.pairs)))
        while missing := len(self.pairs) - batch.stepped:
            size = self.meter.affordable(min(missing, 1 + _CALL_STEPS // (draws + 50)), draws)
            some = slice(batch.stepped, batch.stepped + size)
            with uninterrupted():
                batch.ahead[:, some] = self.simulator.look_ahead(
                    self.pairs[some], np.full(size, draws), future, key, self.counts
                )
                batch.stepped += size
                self.meter.steps += size * draws
        return draws


@kernel
def _tally(moments: Floats, turn: int, returns: Floats) -> None:
    """Add the returns in their own order, so that the sums do not depend on the calls' sizes."""
    for value in returns:
        moments[0, turn] += value
        moments[1, turn] += value * value
        turn = turn + 1 if turn + 1 < moments.shape[1] else 0
