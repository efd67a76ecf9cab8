"""Monte-Carlo evaluation with new rollouts for each estimate, as in the paper, and its error."""

import math
from dataclasses import dataclass

import numpy as np

from gpmd_agent.certificates.intervals import bernstein
from gpmd_agent.evaluators.rollout.sampler import Returns, RolloutBatch, RolloutSampler
from gpmd_agent.evaluators.rollout.settings import RolloutSettings
from gpmd_agent.evaluators.shared.base import (
    DefaultLimits,
    Estimate,
    Estimator,
    Lagrangian,
    averaging_eta,
)
from gpmd_agent.policies.policy import TablePolicy
from gpmd_agent.problems.base import Problem
from gpmd_agent.problems.known import ModelProblem
from gpmd_agent.problems.tabular import TabularProblem
from gpmd_agent.qfunctions.table import TableQ
from gpmd_agent.runs.step_counter import StepLimitReached
from gpmd_envs.numerics.arrays import Floats, State, padded
from gpmd_envs.numerics.linear import average

# The length of a rollout if nothing bounds the length of an episode.
_UNBOUNDED_HORIZON = 1000
_GROWTH = 0.1  # The share by which the number of rollouts grows at each iteration.
# The policy is computed from a running average of the estimates of Q. With the default step size,
# this is the weight of the newest estimate, relative to all the earlier ones together.
_NEWEST = 0.5
_FIXED_ITERATIONS = 50  # The default number of iterations if the number of rollouts is fixed.


@dataclass(frozen=True)
class ErrorModel:
    """The error bounds of one estimate, which hold jointly for all states and actions."""

    gamma: float
    # The effective horizon 1/(1 − γ). If γ is 1, it is the largest expected length of an episode,
    # or infinity if no bound on that length is known.
    longest: float
    low: float  # ``low`` and ``high`` bound one step's reward minus the regularizer's penalty.
    high: float
    # The logarithm of (number of events / allowed failure probability), for a union bound. An event
    # is the failure of one inequality. Each estimated mean has two such events for Hoeffding's
    # bound, and four for the empirical Bernstein bound.
    log_risk: float

    @classmethod
    def of(
        cls,
        problem: TabularProblem,
        penalty: Floats,
        rewards: tuple[float, float],
        confidence: float,
    ) -> "ErrorModel":
        low = rewards[0] - penalty.max(initial=0.0)
        high = rewards[1] - penalty.min(initial=0.0)
        if not _is_endless(problem):
            low = min(low, 0.0)
            high = max(high, 0.0)
        events = 6 * (len(problem.available) + problem.available.size)
        return cls(problem.gamma, problem.horizon, low, high, math.log(events / (1 - confidence)))

    @property
    def largest_value(self) -> float:
        return max(abs(self.low), abs(self.high)) * self.longest

    def bias(self, horizon: int) -> float:
        """A bound on the bias from truncating rollouts after ``horizon`` steps."""
        if self.longest == math.inf:
            return math.inf
        if self.gamma < 1:
            return self.largest_value * self.gamma**horizon
        # ``longest`` bounds the expected length of the rest of an episode. So by Markov's
        # inequality, an episode lasts another e·longest steps with a probability of at most 1/e.
        return self.largest_value * math.exp(-(horizon // math.ceil(math.e * self.longest)))

    def horizon_for(self, fraction: float) -> int:
        """The shortest horizon whose bias is at most ``fraction`` of the largest value."""
        digits = max(-math.log(fraction), 1e-9)
        if self.longest == math.inf:
            return _UNBOUNDED_HORIZON
        if self.gamma == 1:
            return math.ceil(digits) * math.ceil(math.e * self.longest)
        return math.ceil(digits / -math.log(self.gamma)) if self.gamma else 1

    def return_range(self, horizon: int) -> float:
        steps = (1 - self.gamma**horizon) / (1 - self.gamma) if self.gamma < 1 else horizon
        return (self.high - self.low) * steps

    def deviation(self, variance: Floats, n: int, width: float) -> Floats:
        """The better of Hoeffding's bound and Maurer and Pontil's, for means of ``n`` draws."""
        hoeffding = width * math.sqrt(self.log_risk / (2 * n))
        if n == 1:
            return np.full(variance.shape, hoeffding)
        return np.minimum(bernstein(variance / n, n, width, self.log_risk), hoeffding)

    def plan(self, eps_eval: float, stages: int) -> tuple[int, int]:
        """Return the number of rollouts and the horizon that guarantee the accuracy ``eps_eval``.

        ``stages`` is the number of sample means whose errors add up in one estimate of Q.
        """
        if self.longest == math.inf:
            raise ValueError(
                "no number of rollouts guarantees eps_eval when the length of an episode has no "
                "bound; give rollouts= and horizon= in place of eps_eval, or a gamma below 1"
            )
        horizon = self.horizon_for(0.05 * eps_eval / max(self.largest_value, 1e-300))
        allowed = 0.95 * eps_eval / stages
        n = self.log_risk / 2 * (self.return_range(horizon + 1) / allowed) ** 2
        return max(1, math.ceil(min(n, 1e30))), horizon


class MonteCarloEstimator(Estimator):
    """Estimates V by rollouts from every state, and then Q by single steps from every (s, a).

    With the setting ``shared=False``, rollouts from every state-action pair give Q directly.
    """

    problem: TabularProblem
    sampler: RolloutSampler
    saved = ("v",)

    def __init__(self, settings: RolloutSettings, sampler: RolloutSampler) -> None:
        super().__init__(sampler)
        self.settings = settings
        self.batch = RolloutBatch()
        self.v = np.zeros(0)
        self.limits = DefaultLimits(sampler.monte_carlo_timesteps)
        self._largest_q = math.inf
        if settings.rollouts or settings.eps_eval:
            self.limits = DefaultLimits(sampler.most_timesteps, _FIXED_ITERATIONS)

    def default_eta(self, tau: float, precision: float) -> float:
        scale = min(self._largest_q, max(map(abs, self.sampler.reward_range)))
        return averaging_eta(_NEWEST, tau, precision, 1 / scale if 0 < scale < math.inf else 1.0)

    def estimate(
        self, policy: TablePolicy, tau: float, iteration: int, lagrangian: Lagrangian
    ) -> Estimate:
        problem = self.problem
        sampler = self.sampler
        shared = self.settings.shared
        states, pairs = sampler.starts(policy.probabilities)
        starts = states if shared else pairs
        errors = self._error_model(policy, tau)
        batch = self._batch(iteration, errors, len(starts), len(pairs) * shared)
        first = last = sampler.roll_out(batch, policy.choice, tau, starts, self.v)
        # The rollouts may have found new states or rewards, so the error model is built again.
        errors = self._error_model(policy, tau)
        error = errors.deviation(first.variance, first.n, errors.return_range(batch.horizon)).max()
        error = error + errors.bias(batch.horizon)
        variance = _variance_of_mean(first)
        if shared:
            v = padded(self.v, problem.oracle.shape[0]).copy()
            v[states] = first.mean
            last = sampler.step_once(batch, policy.choice, pairs, v)
            low, high = sampler.reward_range
            endless = _is_endless(problem)
            width = high - low + problem.gamma * np.ptp(v if endless else np.append(v, 0))
            error = problem.gamma * error + errors.deviation(last.variance, last.n, width).max()
            variance += _variance_of_mean(last)
        q = np.where(
            problem.playable.any(axis=1, keepdims=True),
            last.mean.min(),
            np.zeros(problem.oracle.shape),
        )
        q.ravel()[pairs] = last.mean
        self._largest_q = float(np.abs(last.mean).max()) or math.inf
        probabilities = problem.extended(policy.probabilities)
        self.v = average(probabilities, q) - (tau and tau * problem.oracle.penalty(probabilities))
        return Estimate(
            TableQ(q),
            self.v,
            float(sampler.initial @ self.v),
            float(error) if first.unbiased and last.unbiased else math.inf,
            math.sqrt(variance),
            {"rollouts": batch.rollouts, "horizon": batch.horizon},
        )

    def state(self) -> State:
        return {**super().state(), "batch": vars(self.batch)}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.batch = RolloutBatch(**state["batch"])

    def _error_model(self, policy: TablePolicy, tau: float) -> ErrorModel:
        problem = self.problem
        penalty = policy.choice.penalty
        if tau and len(penalty) < problem.oracle.shape[0]:
            penalty = problem.oracle.penalty(problem.extended(policy.probabilities))
        rewards = self.sampler.reward_range
        confidence = self.settings.confidence
        return ErrorModel.of(problem, tau * penalty, rewards, confidence)

    def _batch(self, iteration: int, errors: ErrorModel, starts: int, pairs: int) -> RolloutBatch:
        """Return the iteration's unfinished batch of rollouts, or else a new batch.

        A new batch has rollouts from ``starts`` starts, and single steps from ``pairs``
        state-action pairs.
        """
        settings = self.settings
        last = self.batch
        if last.iteration == iteration:
            return last
        size: float = settings.rollouts or last.size
        if settings.eps_eval:
            size, horizon = errors.plan(settings.eps_eval, stages=1 + settings.shared)
            self._check_limit(int(size), horizon, size * (starts * horizon + pairs), iteration)
        else:
            if not settings.rollouts and last.steps:
                # Growth slows down once batches are large, so that a run of many iterations still
                # finishes.
                size *= 1 + _GROWTH * min(1, (self.limits.timesteps / 100 / last.steps) ** 2)
            horizon = settings.horizon or errors.horizon_for(0.03 / math.sqrt(size))
        moments = np.zeros((2, starts))
        ahead = np.zeros((2, pairs))
        self.batch = RolloutBatch(iteration, size, horizon, moments=moments, ahead=ahead)
        return self.batch

    def _check_limit(self, rollouts: int, horizon: int, cost: float, iteration: int) -> None:
        """End the run if an iteration of ``cost`` steps does not fit in the step limit.

        If not even the first iteration of this call of ``learn`` fits, raise ``ValueError``.
        """
        left = self.counter.left
        limit = left if left < math.inf else self.sampler.most_timesteps
        if cost <= limit:
            return
        if left < math.inf and iteration > self.counter.first_iteration:
            raise StepLimitReached
        raise ValueError(
            f"eps_eval={self.settings.eps_eval:g} takes {rollouts:,} rollouts of {horizon} steps "
            f"from each start, up to {cost:.3g} steps in each iteration, and the step limit is "
            f"{limit:.3g}; raise eps_eval or total_timesteps"
        )


def _variance_of_mean(returns: Returns) -> float:
    return returns.variance.max() / returns.n if returns.n > 1 else math.inf


def _is_endless(problem: Problem) -> bool:
    """Whether no rollout can terminate.

    In a model with durations, a long step's extra discount is a probability of termination.
    """
    return isinstance(problem, ModelProblem) and problem.mdp.dynamics.endless
