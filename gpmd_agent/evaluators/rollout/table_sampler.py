"""Transitions drawn from a known table by the compiled simulator."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from gpmd_agent.certificates.evidence import Assumptions, Evidence
from gpmd_agent.evaluators.rollout.sampler import Returns, RolloutBatch, RolloutSampler
from gpmd_agent.evaluators.rollout.settings import RolloutSettings
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.problems.known import ModelProblem
from gpmd_agent.readers.successors import ENDED
from gpmd_agent.runs.step_counter import StepCounter, uninterrupted
from gpmd_agent.sampling.base import Guidance
from gpmd_agent.sampling.counts import Counts, EmpiricalModel, transition_keys
from gpmd_envs.checks import require_memory
from gpmd_envs.models.model import table_simulator
from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.numerics.compiled import kernel

# The certificate's ``likely_gap``, an estimate of the optimality gap, is computed by resampling the
# observed transitions. It is skipped if there are more distinct transitions than this, because it
# would take minutes of time and gigabytes of memory.
_MOST_RESAMPLED = 20_000_000
# The most steps in one call of a kernel, which Ctrl-C cannot interrupt.
_CALL_STEPS = 30_000_000
# The most rollouts in one call, which bounds its memory.
_CALL_ROLLOUTS = 1 << 16
_GROWTH = 0.15  # The size of a batch for model-based evaluation, as a share of the steps so far.
# The share of a batch for model-based evaluation that is spread evenly over all state-action pairs,
# because the certificate needs samples of every pair.
_UNIFORM_SHARE = 0.6
# Monte-Carlo evaluation draws both rollouts and one-step transitions from each state-action pair.
# It draws this many one-step transitions for each step that it spends on rollouts. The certificate
# (the proven bound on the optimality gap) is computed from the one-step transitions.
_SINGLE_STEPS = 1.5


class TableSampler(RolloutSampler):
    """A generative model, which draws transitions from a known tabular MDP.

    It counts how often each outcome (each possible transition of a state-action pair) was drawn.
    """

    problem: ModelProblem
    explores = False
    most_timesteps = 5e9
    saved = ("counts", "iteration", "draws", "next_draws", "done")

    def __init__(
        self, settings: RolloutSettings, problem: ModelProblem, counter: StepCounter, seed: int
    ) -> None:
        super().__init__(problem, counter, seed)
        self.settings = settings
        self.mdp = problem.mdp
        outcomes = self.mdp.dynamics.targets.size
        horizon = problem.planning_horizon
        require_memory(8.0 * outcomes + 120.0 * self.mdp.rewards.size, "the rollout evaluator")
        self.simulator = table_simulator(self.mdp)
        self.pairs = np.flatnonzero(self.mdp.playable)
        # To save memory, a model with over 2²² outcomes uses 32-bit counts. The draws are spread
        # over so many outcomes that no single count is expected to reach 2³².
        self.counts: Ints = np.zeros(outcomes, np.uint32 if outcomes > 1 << 22 else np.int64)
        starts = np.count_nonzero(~self.mdp.terminal) if settings.shared else len(self.pairs)
        thorough = np.clip(2e4 * len(self.pairs) * horizon, 2e7, 1e9)
        self.default_timesteps = round(max(thorough, 1e3 * starts * horizon))
        self.monte_carlo_timesteps = self.default_timesteps
        self.model_size = outcomes
        # ``draws`` is each state-action pair's number of draws in the batch of ``iteration``, and
        # ``done`` counts the pairs that have had their draws. A batch that the step limit
        # interrupts is kept for the next call of ``learn``, so that learning in several calls gives
        # the same result as learning in one call.
        self.draws = self.next_draws = np.broadcast_to(2, len(self.pairs))
        self.iteration = -1
        self.done = 0

    @property
    def reward_range(self) -> tuple[float, float]:
        return self.mdp.reward_range

    @property
    def initial(self) -> Floats:
        return self.mdp.initial

    def collect(self, iteration: int) -> int:
        if self.iteration != iteration:
            self.iteration = iteration
            self.done = 0
            self.draws = np.array(self.next_draws)
        key = self._keys(iteration)[0]
        future = np.zeros(self.mdp.n_states + 1)
        while self.done < len(self.draws):
            costs = self.draws[self.done :].cumsum()
            self.counter.within_limit(1, costs[0])
            size = max(1, int(costs.searchsorted(min(self.counter.left, _CALL_STEPS), "right")))
            some = slice(self.done, self.done + size)
            with uninterrupted():
                self.simulator.look_ahead(
                    self.pairs[some], self.draws[some], future, key, self.counts, self.mdp.n_actions
                )
                self.done += size
                self.counter.steps += int(costs[size - 1])
        return int(self.draws.sum())

    def guide(self, guidance: Guidance) -> None:
        """Set how often each state-action pair is sampled in the next batch.

        A pair gets more samples if the exploration policy visits it often, and if its estimate has
        a large standard error.
        """
        visits = guidance.model.occupancy(guidance.behaviour, self.problem.gamma)
        wanted = np.sqrt((visits * guidance.standard_error).ravel()[self.pairs]) + 1e-300
        shares = _UNIFORM_SHARE / len(wanted) + (1 - _UNIFORM_SHARE) * wanted / wanted.sum()
        size = min(_GROWTH * self.counter.steps, self.default_timesteps / 40)
        self.next_draws = np.ceil(max(size, len(wanted)) * shares).astype(np.int64)

    def batch_record(self) -> dict[str, int]:
        return {"rollouts": round(self.draws.mean()), "horizon": 1}

    def starts(self, policy: Floats) -> tuple[Ints, Ints]:
        return np.flatnonzero(~self.mdp.terminal), self.pairs

    def roll_out(
        self, batch: RolloutBatch, choice: Choice, tau: float, starts: Ints, v: Floats
    ) -> Returns:
        gamma = self.problem.gamma
        key, first_step_key = self._keys(batch.iteration)
        planned = batch.rollouts * len(starts) * batch.horizon
        behaviour = self.simulator.behaviour(choice.policy, tau * choice.penalty, planned)
        per_call = min(_CALL_ROLLOUTS, 1 + _CALL_STEPS // batch.horizon)
        while batch.played < batch.rollouts * len(starts):
            missing = batch.rollouts * len(starts) - batch.played
            size = self.counter.within_limit(min(missing, per_call), batch.horizon)
            turn = batch.played % len(starts)
            horizon = batch.horizon
            some: Ints = np.resize(np.append(starts[turn:][:size], starts[:turn][:size]), size)
            if not self.settings.shared:
                outcomes, rewards = self.simulator.step(some, first_step_key, batch.played)
                some = self.mdp.dynamics.targets[outcomes]
                horizon = horizon - 1
            returns, steps = self.simulator.roll_out(
                behaviour, some, gamma, horizon, key, batch.played
            )
            with uninterrupted():
                if not self.settings.shared:
                    returns = rewards + gamma * returns
                    steps = steps + size
                    np.add.at(self.counts, outcomes, 1)
                _add_moments(batch.moments, turn, returns)
                batch.played += size
                batch.steps += steps
                self.counter.steps += steps
        return Returns.of_moments(batch.moments, batch.rollouts)

    def step_once(self, batch: RolloutBatch, choice: Choice, pairs: Ints, v: Floats) -> Returns:
        future = np.append(self.problem.gamma * v, 0.0)
        key = self._keys(batch.iteration)[1]
        draws = batch.rollouts
        if not self.settings.eps_eval:
            draws = max(2, math.ceil(_SINGLE_STEPS * batch.steps / len(pairs)))
        while batch.stepped < len(pairs):
            missing = len(pairs) - batch.stepped
            size = self.counter.within_limit(min(missing, 1 + _CALL_STEPS // (draws + 50)), draws)
            some = slice(batch.stepped, batch.stepped + size)
            with uninterrupted():
                batch.ahead[:, some] = self.simulator.look_ahead(
                    pairs[some], np.full(size, draws), future, key, self.counts
                )
                batch.stepped += size
                self.counter.steps += size * draws
        return Returns(batch.ahead[0], batch.ahead[1], draws)

    def model(self) -> EmpiricalModel:
        return self._model_of(self.counts)

    def deferred_model(self) -> Callable[[], EmpiricalModel] | None:
        if np.count_nonzero(self.counts) > _MOST_RESAMPLED:
            return None
        return partial(self._model_of, self.counts.copy())

    def evidence(self) -> Evidence:
        mdp = self.mdp
        outcomes = self.mdp.outcomes
        known = Assumptions(
            reward_range=mdp.reward_range,
            log_states=math.log(mdp.n_states),
            confidence=self.settings.confidence,
            return_range=self.settings.return_range,
            at_endings=self._rewards_only_at_endings,
            known_start=True,
        )
        if outcomes.rewards is not None:
            return self.model().evidence(known)
        # From here on, the model's reward depends only on the state and the action. So each pair's
        # mean reward is exact, and its variance is zero.
        n = outcomes.total(self.counts).reshape(mdp.shape)
        rewards = n, mdp.rewards, np.zeros(mdp.shape)
        return Evidence(
            outcomes.indptr, mdp.dynamics.targets, self.counts, *rewards, mdp.initial, known
        )

    def _keys(self, iteration: int) -> list[int]:
        return np.random.SeedSequence([self.seed, iteration]).generate_state(2, np.uint64).tolist()

    def _model_of(self, counts: Ints) -> EmpiricalModel:
        mdp = self.mdp
        outcomes = self.mdp.outcomes
        seen = np.flatnonzero(counts)
        pairs = outcomes.pairs[seen]
        targets = mdp.dynamics.targets[seen].astype(np.int64)
        rewards = mdp.rewards.ravel()[pairs] if outcomes.rewards is None else outcomes.rewards[seen]
        keys = transition_keys(pairs, np.where(targets == mdp.n_states, ENDED, targets))
        n = counts[seen]
        totals = np.array([n, n * rewards, n * rewards**2])
        return EmpiricalModel(Counts(keys, totals, mdp.initial, *mdp.reward_range), mdp.shape)

    @cached_property
    def _rewards_only_at_endings(self) -> bool:
        rewards = self.mdp.outcomes.rewards
        return (
            rewards is not None and not rewards[self.mdp.dynamics.targets < self.mdp.n_states].any()
        )


@kernel
def _add_moments(moments: Floats, turn: int, returns: Floats) -> None:
    """Add each return and its square to the running sums in the (2, starts) array ``moments``.

    Consecutive returns belong to consecutive starts (states or state-action pairs), beginning with
    start number ``turn`` and wrapping around. The returns are added one by one, so that rounding
    does not depend on how the rollouts were split into calls.
    """
    for value in returns:
        moments[0, turn] += value
        moments[1, turn] += value * value
        turn = turn + 1 if turn + 1 < moments.shape[1] else 0
