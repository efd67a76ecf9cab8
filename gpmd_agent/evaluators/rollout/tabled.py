"""Monte-Carlo evaluation in a simulator that can start anywhere: the paper's Algorithm 2."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpmd_agent.certificates.evidence import Evidence
from gpmd_agent.evaluators.rollout.errors import ErrorModel
from gpmd_agent.evaluators.shared.base import Estimate, Estimator, Evaluator
from gpmd_agent.evaluators.shared.meter import Meter, Paused, uninterrupted
from gpmd_agent.oracle import Choice
from gpmd_agent.problems.known import ModelProblem
from gpmd_envs.checks import checked_number, require_count, require_memory
from gpmd_envs.numerics.arrays import Floats, Ints, State
from gpmd_envs.numerics.compiled import kernel

_GROWTH = 0.1  # Of the batch, at each iteration.
_NEWEST = 0.5  # The weight of the newest estimate, relative to all the earlier ones.
_SINGLE_STEPS = 1.5  # For each step spent on rollouts. The certificate is built on these.
_CALL_STEPS, _CALL_ROLLOUTS = 30_000_000, 1 << 16  # Bound a call's time and its memory.
_FIXED_BUDGET = 5e9


@dataclass(frozen=True)
class Rollout(Evaluator):
    """Estimates Q from transitions that are sampled from the model.

    By default, rollouts from every *state* give V̂, and single steps from every pair give
    Q̂ = mean(r + γV̂(s′)). Sharing rollouts like this divides their number by A.

    Args:
        rollouts: The number n from each start. By default it grows from one iteration to the next.
        horizon: The length H of a rollout. By default its bias stays well below the noise.
        shared: False is the plain form: n rollouts of H steps from every pair.
        eps_eval: Choose n and H so that every estimate is this accurate.
        confidence: Of each reported ``eps_eval``, and of the certificate.
    """

    rollouts: int | None = None
    horizon: int | None = None
    shared: bool = True
    eps_eval: float | None = None
    confidence: float = 0.95
    needs_model = True

    def __post_init__(self) -> None:
        for name in ("rollouts", "horizon"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, require_count(name, getattr(self, name)))
        checked_number("confidence", self.confidence, 0, 1, "()")
        if self.eps_eval is not None:
            checked_number("eps_eval", self.eps_eval, 0, math.inf, "()")
            if self.rollouts or self.horizon:
                raise ValueError("eps_eval chooses rollouts and horizon; give it or them, not both")

    def start(self, problem: ModelProblem, meter: Meter, seed: int) -> Estimator:
        return _RolloutEstimator(self, problem, meter, seed)


@dataclass
class _Batch:
    """The samples of one iteration. It outlives a pause, so a split run equals an unbroken one."""

    iteration: int = -1
    size: float = 2.0  # The rollouts from each start, before rounding.
    horizon: int = 0
    played: int = 0  # Rollouts so far. They take the starts in turn.
    steps: int = 0  # Their transitions.
    moments: Floats = field(default_factory=lambda: np.zeros((2, 0)))  # Σ return, Σ return².
    stepped: int = 0  # Pairs whose single steps have been drawn.
    ahead: Floats = field(default_factory=lambda: np.zeros((2, 0)))  # Their means and variances.

    @property
    def rollouts(self) -> int:
        return math.ceil(self.size)


class _RolloutEstimator(Estimator):
    problem: ModelProblem

    def __init__(self, settings: Rollout, problem: ModelProblem, meter: Meter, seed: int) -> None:
        super().__init__(problem, meter, seed)
        self.settings, self.mdp = settings, problem.mdp
        outcomes = self.mdp.dynamics.targets.size
        require_memory(8.0 * outcomes + 120.0 * self.mdp.rewards.size, "the rollout evaluator")
        self.simulator, self.batch = self.mdp.simulator(), _Batch()
        self.pairs = np.flatnonzero(self.mdp.playable)
        self.starts = np.flatnonzero(~self.mdp.terminal) if settings.shared else self.pairs
        # In a model this large, no outcome can be drawn 2³² times.
        self.counts: Ints = np.zeros(outcomes, np.uint32 if outcomes > 1 << 22 else np.int64)
        self._just_begun, self._largest_q = False, 0.0
        if settings.rollouts or settings.eps_eval:
            self.default_timesteps, self.default_iterations = _FIXED_BUDGET, 50
        else:
            thorough = np.clip(2e4 * len(self.pairs) * problem.horizon, 2e7, 1e9)
            self.default_timesteps = round(max(thorough, 1e3 * len(self.starts) * problem.horizon))

    def begin(self, env: Any) -> None:
        self._just_begun = True

    def eta(self, tau: float, precision: float) -> float:
        if tau:
            return _NEWEST / tau
        largest_reward = max(map(abs, self.mdp.reward_range)) or 1.0
        # With no τ to forget old estimates, steps that grow geometrically do the same.
        return max(1 / min(self._largest_q or math.inf, largest_reward), _NEWEST * precision)

    def estimate(self, choice: Choice, tau: float, iteration: int) -> Estimate:
        charge = tau * choice.penalty
        errors = ErrorModel.of(self.problem, charge, self.settings.confidence)
        if self.batch.iteration != iteration:
            self.batch = self._next_batch(iteration, errors)
        self._just_begun = False
        batch, n = self.batch, self.batch.rollouts
        keys = np.random.SeedSequence([self.seed, iteration]).generate_state(2, np.uint64).tolist()

        self._roll_out(choice.policy, charge, *keys)
        mean = batch.moments[0] / n
        variance = np.maximum(batch.moments[1] - n * mean**2, 0.0) / max(n - 1, 1)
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
        q.ravel()[self.pairs], self._largest_q = mean, float(np.abs(mean).max())
        v = choice.backup(q, tau)
        details = {"rollouts": n, "horizon": batch.horizon}
        return Estimate(q, v, float(self.mdp.initial @ v), float(error), math.sqrt(noise), details)

    def evidence(self) -> Evidence:
        mdp, held = self.mdp, self.mdp.outcomes
        mean, variance = mdp.rewards, np.zeros(mdp.shape)  # Every draw of a pair paid the same.
        if held.rewards is not None:
            n = np.maximum(held.total(self.counts), 1)
            mean = held.total(self.counts * held.rewards) / n
            squares = self.counts * (held.rewards - mean.repeat(np.diff(held.indptr))) ** 2
            mean, variance = mean.reshape(mdp.shape), (held.total(squares) / n).reshape(mdp.shape)
        return Evidence(
            held.indptr,
            mdp.dynamics.targets,
            self.counts,
            mean,
            variance,
            mdp.reward_range,
            starts=mdp.initial,
            simulated=True,
            log_states=math.log(mdp.n_states),
            unmet_penalty=None,
            confidence=self.settings.confidence,
        )

    def state(self) -> State:
        return {"counts": self.counts, "batch": vars(self.batch)}

    def restore(self, state: State) -> None:
        self.counts, self.batch = state["counts"], _Batch(**state["batch"])

    def _next_batch(self, iteration: int, errors: ErrorModel) -> _Batch:
        settings, last = self.settings, self.batch
        size: float = settings.rollouts or last.size
        if settings.eps_eval:
            size, horizon = errors.plan(settings.eps_eval, stages=1 + settings.shared)
        else:
            if not settings.rollouts and last.steps:
                # Growth eases off once batches are large, so that any number of iterations ends.
                size *= 1 + _GROWTH * min(1, (self.default_timesteps / 100 / last.steps) ** 2)
            horizon = settings.horizon or errors.horizon_for(0.03 / math.sqrt(size))
        if settings.eps_eval:
            self._check_budget(int(size), horizon)
        tallies = np.zeros((2, len(self.starts))), np.zeros((2, len(self.pairs) * settings.shared))
        return _Batch(iteration, size, horizon, moments=tallies[0], ahead=tallies[1])

    def _check_budget(self, rollouts: int, horizon: int) -> None:
        cost = rollouts * (len(self.starts) * horizon + len(self.pairs) * self.settings.shared)
        budget = self.meter.left if self.meter.left < math.inf else _FIXED_BUDGET
        if cost > budget and (self._just_begun or self.meter.left == math.inf):
            raise ValueError(
                f"eps_eval={self.settings.eps_eval:g} takes {rollouts:,} rollouts of {horizon} "
                f"steps from each start, up to {cost:.3g} steps an iteration, and the budget is "
                f"{budget:.3g}; raise eps_eval or total_timesteps"
            )
        if cost > budget:
            raise Paused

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
                    self.pairs[some], draws, future, key, self.counts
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
