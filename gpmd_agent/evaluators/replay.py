"""Evaluation on the counts of every step so far, with exploration by optimism."""

import math
from dataclasses import dataclass

import numpy as np

from gpmd_agent.evaluators.shared.base import Estimate, Estimator
from gpmd_agent.evaluators.shared.counts import Empirical
from gpmd_agent.evaluators.shared.meter import Meter
from gpmd_agent.evaluators.shared.online import Online, OnlineEstimator
from gpmd_agent.oracle import Choice
from gpmd_agent.oracle.form import Form, charge, row
from gpmd_agent.oracle.separable import maximize, maximize_states
from gpmd_agent.oracle.tile import Tile
from gpmd_agent.problems.met import OnlineProblem
from gpmd_envs.numerics.arrays import Floats, State, padded
from gpmd_envs.numerics.chain import Chain
from gpmd_envs.numerics.compiled import kernel
from gpmd_envs.numerics.dynamics import Dynamics, dot
from gpmd_envs.numerics.linear import average, lookahead, policy_values

_HOPE = 0.5  # Imagined visits to each pair that turned out better than anything seen.
_CYCLE = 3  # One batch in this many is played by the optimistic policy.
_UNDISCOUNTED_HORIZON = 100
_EFFORT = 30  # Table entries of planning for each step taken: a fraction of a cheap step's time.


@dataclass(frozen=True)
class Replay(Online):
    """Evaluates the policy on the model that all steps so far imply.

    The steps are taken by exploring policies, under the same hard rules. One is optimistic about
    each pair in proportion to its standard error, and finds distant rewards. The other settles
    close calls. The policy being learned never sees a bonus.
    """

    def start(self, problem: OnlineProblem, meter: Meter, seed: int) -> Estimator:
        return _ReplayEstimator(self, problem, meter, seed)


class _ReplayEstimator(OnlineEstimator):
    def __init__(self, settings: Replay, problem: OnlineProblem, meter: Meter, seed: int) -> None:
        super().__init__(settings, problem, meter, seed)
        self.v = self.hopeful_v = np.zeros(0)
        self.explorer = np.zeros((0, len(problem.axes.actions)))

    def estimate(self, choice: Choice, tau: float, iteration: int) -> Estimate:
        # Batches grow with the steps so far, and are never so short that planning takes most of
        # the time.
        size, steps = len(self.player.counts.keys) + self.explorer.size, self.meter.steps
        batch = max(16, math.sqrt(steps), min(steps / 80, 5 * math.sqrt(steps)), size / 50)
        self.player.play(
            self.problem.conform(self.explorer, None), self.meter.affordable(int(batch), 1)
        )
        model = self.model()
        passes = max(2, int(_EFFORT * max(batch, 200) / max(size, 1)))
        estimate = self._evaluate(model, choice, tau, passes)
        self.v = estimate.v
        error = np.sqrt(model.variance(self.v, self.problem.gamma) / model.divisor)
        if iteration % _CYCLE:
            self.explorer = self._among_rivals(model, estimate.q, error, choice.policy)
        else:
            self.explorer = self._optimistic(model, error, tau, _CYCLE * passes // 2)
        return estimate._replace(standard_error=float(error.max()), details=self.episode_means())

    def free_estimate(self, choice: Choice, tau: float) -> Estimate | None:
        return self._evaluate(self.model(), choice, tau, None) if self.problem.rows else None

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

    def _evaluate(
        self, model: Empirical, choice: Choice, tau: float, passes: int | None
    ) -> Estimate:
        """The policy's values on the counts: after some more passes, or else exactly.

        Untried actions are left out of the values, and then ranked below every tried one. A state
        in which nothing was tried is worth as little as the worst state.
        """
        gamma, policy = self.problem.gamma, self.problem.conform(choice.policy, None)
        dynamics, rewards = model.shrunk(model.leak(gamma), 0.0)
        weights = (policy + 1e-30) * model.tried
        mass = weights.sum(axis=1)
        weights /= np.where(mass > 0, mass, 1.0)[:, None]
        income = np.where(mass > 0, average(weights, rewards), self.v.min(initial=0.0))
        if tau:
            income -= tau * self.problem.oracle.penalty(policy) * (mass > 0)
        guess = padded(self.v, len(policy))
        if passes is None:
            v = policy_values(dynamics, weights, income, gamma, guess)
        else:
            v = Chain.of(dynamics, weights, gamma).relax(income, guess, passes)
        q = lookahead(dynamics, rewards, v, gamma)
        q[~model.tried] = q.min() - self._span(v)
        return Estimate(q, v, float(model.initial @ v))

    def _among_rivals(self, model: Empirical, q: Floats, error: Floats, policy: Floats) -> Floats:
        """Takes each action about as often as it could still be the best.

        Optimism alone samples the leader far more than its rivals, yet it is their difference
        that decides the policy.
        """
        doubt = error**2 + (0.2 * self._span(self.v) / model.divisor) ** 2
        leader = np.arange(len(q)), q.argmax(axis=1)
        odds = np.exp(-0.5 * (q[leader][:, None] - q) ** 2 / (doubt + doubt[leader][:, None]))
        weights = np.where(model.tried, np.maximum(odds, padded(policy, len(q))), 10.0)
        return self.problem.oracle.project(weights, q)

    def _optimistic(self, model: Empirical, error: Floats, tau: float, passes: int) -> Floats:
        """The best policy if every pair is as good as it could plausibly be."""
        oracle, gamma, counts = self.problem.oracle, self.problem.gamma, self.player.counts
        span = self._span(self.v)
        best = self.v.max(initial=0.0) + span
        # A pair that was hardly tried may lead to states that pay more at every step. That hope
        # must outweigh a long and costly way there, but it fades fast.
        horizon = self.problem.horizon if gamma < 1 else _UNDISCOUNTED_HORIZON
        far = horizon * (counts.high - counts.low or span) * _HOPE / (_HOPE + model.n)
        dynamics, rewards = model.shrunk(_HOPE, best + far)
        rewards += error
        if tau and oracle.terms.custom:  # The compiled oracle sees a user's term by its tangent.
            rewards -= tau * self._tangent()
        v = np.full(len(rewards) + 1, best)
        v[: len(self.hopeful_v)], v[-1] = self.hopeful_v, 0.0
        form, plain = oracle.form, not tau and oracle.form.only_forbids
        tile = None if plain else Tile.empty(rewards.shape[1], 1)
        q = _iterate_values(dynamics, rewards, gamma, form, tile, tau, 1e-4 * span, passes, v)
        self.hopeful_v = v[:-1]
        return maximize(form, q, tau, 1e-4 * span)[0]

    def _tangent(self) -> Floats:
        oracle = self.problem.oracle
        p = oracle.most_random()
        slope = np.where(p > 0, oracle.terms.custom_gradient(p, oracle.states), 0.0)
        return slope + (oracle.terms.custom_value(p, oracle.states) - average(p, slope))[:, None]

    def _span(self, v: Floats) -> float:
        """The scale of the task. Before any reward is seen, any positive number does as well."""
        counts = self.player.counts
        spread = max(v.max(initial=0.0) - v.min(initial=0.0), counts.high - counts.low)
        return max(spread, abs(counts.high)) or 1.0


@kernel
def _iterate_values(
    dynamics: Dynamics,
    rewards: Floats,
    gamma: float,
    form: Form,
    tile: Tile | None,
    tau: float,
    tolerance: float,
    passes: int,
    v: Floats,
) -> Floats:
    """Value iteration under the rules. Done in place, it carries a hope far in one pass.

    Without a tile, a state is worth its best allowed action, and the oracle is not compiled in.
    """
    indptr, targets, probabilities, _ = dynamics
    states, actions = rewards.shape
    q = np.empty(rewards.shape)
    p, gap, penalty = np.empty((1, actions)), np.empty(1), np.zeros(1)
    for turn in range(passes):
        change = 0.0
        for i in range(states):
            s = i if turn % 2 else states - 1 - i
            for a in range(actions):
                pair = s * actions + a
                future = dot(targets, probabilities, v, indptr[pair], indptr[pair + 1])
                q[s, a] = rewards[s, a] + gamma * future
            if tile is None:
                value = -np.inf
                for a in range(actions):
                    if form.upper[row(form.upper, s), a]:
                        value = max(value, q[s, a])
            else:
                maximize_states(form, tau, tolerance, s, q[s : s + 1], p, gap, tile)
                if tau:
                    charge(form, s, p, penalty)
                value = -tau * penalty[0]
                for a in range(actions):
                    value += p[0, a] * q[s, a]
            change, v[s] = max(change, abs(value - v[s])), value
        if change < tolerance:
            break
    return q
