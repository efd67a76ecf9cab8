"""λ-returns from the policy's own recent episodes: Algorithm 2 with no simulator."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpmd_agent.evaluators.shared.base import (
    DefaultLimits,
    Estimate,
    Estimator,
    Lagrangian,
    averaging_eta,
)
from gpmd_agent.evaluators.shared.episodes import EpisodeSampler, Transitions
from gpmd_agent.evaluators.shared.online import Online
from gpmd_agent.oracle.separable import maximize
from gpmd_agent.policies.policy import TablePolicy
from gpmd_agent.problems.visited import VisitedProblem
from gpmd_agent.qfunctions.table import TableQ
from gpmd_agent.readers.successors import ENDED
from gpmd_agent.runs.step_counter import StepCounter
from gpmd_agent.sampling.returns import multistep_returns
from gpmd_envs.checks import checked_number
from gpmd_envs.numerics.arrays import Floats, Ints, State, padded
from gpmd_envs.numerics.linear import average

# The λ of the λ-returns, which is the decay of the eligibility traces.
_LAMBDA = 0.5
# The passes over the recent steps for one estimate.
_EPOCHS = 4
# Optimism gives each state-action pair this many imaginary returns that are better than any
# estimate. Their weight falls as 1/n² with the pair's visits n.
_PSEUDO_COUNT = 0.5
# The number of recent steps that are kept. If that is fewer than ten for each state-action pair,
# ten for each pair are kept.
_WINDOW = 50_000
_CYCLE = 2  # One batch in this many is played by the optimistic policy.
# The weight of the newest estimate of Q in the policy update, relative to all the earlier estimates
# together.
_NEWEST = 0.5


@dataclass(frozen=True)
class Trajectory(Online):
    """Model-free: averages the λ-returns that follow each state-action pair in recent episodes.

    A return continues through an action in proportion to the current policy's probability of that
    action (tree backup). Otherwise it bootstraps from the estimated value of the state. Every other
    batch is played by a policy that is optimistic about rarely tried actions. The policy being
    learned is not optimistic.

    It also takes ``reward_range``, ``return_range``, ``confidence`` and ``max_states``, which
    ``Online`` describes.

    Args:
        exploration: The share of actions drawn from the most random policy that the rules allow.
            With 0 there is no optimism either, and every step is on-policy.

    Raises:
        ValueError: If ``exploration`` is not between 0 and 1, or another setting is outside its
            valid range.
    """

    exploration: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        checked_number("exploration", self.exploration, 0, 1)

    def start(self, problem: VisitedProblem, counter: StepCounter, seed: int) -> Estimator:
        return _TreeBackupEstimator(WindowSampler(self, problem, counter, seed), self.exploration)


class WindowSampler(EpisodeSampler):
    """An ``EpisodeSampler`` that also keeps the latest steps in order, to recompute returns."""

    def __init__(
        self, settings: Online, problem: VisitedProblem, counter: StepCounter, seed: int
    ) -> None:
        super().__init__(settings, problem, counter, seed)
        self.recent: list[Transitions] = []

    def set_env(self, env: object, replaced: bool = False) -> None:
        super().set_env(env, replaced)
        if replaced:
            self.recent.clear()

    @contextmanager
    def running(self, env: object) -> Iterator[None]:
        # Unfinished episodes are abandoned here. Mark their last steps as truncated, so that no
        # return continues into the new episodes.
        if self.recent:
            last = self.recent[-1]
            places = len(last.env) - 1 - np.unique(last.env[::-1], return_index=True)[1]
            last.truncated[places] = True
        with super().running(env):
            yield

    def extend(self, policy: Floats, steps: int, pairs: int) -> Transitions:
        """Play ``steps`` more steps, and return all the recent steps that are kept.

        The window has room for at least ten steps for each of the ``pairs`` state-action pairs.
        """
        self.recent.append(self.play(policy, steps))
        while sum(len(each.env) for each in self.recent[1:]) > max(_WINDOW, 10 * pairs):
            del self.recent[0]
        return Transitions(*map(np.concatenate, zip(*self.recent, strict=True)))

    def state(self) -> State:
        return {**super().state(), "recent": list(map(tuple, self.recent))}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.recent = [Transitions(*each) for each in state["recent"]]


class _Window(NamedTuple):
    """The recent steps, as ``multistep_returns`` takes them."""

    pairs: Ints
    rewards: Floats
    discounts: Floats
    successors: Ints
    following: Ints


class _TreeBackupEstimator(Estimator):
    problem: VisitedProblem
    sampler: WindowSampler
    saved = ("q", "optimistic_q", "scale")

    def __init__(self, sampler: WindowSampler, exploration: float) -> None:
        super().__init__(sampler)
        self.limits = DefaultLimits(sampler.default_timesteps)
        self.exploration = exploration
        self.q = self.optimistic_q = self.zero_q.table
        self.scale = 0.0  # The root mean square difference between a return and its estimate.

    def default_eta(self, tau: float, precision: float) -> float:
        return averaging_eta(_NEWEST, tau, precision, 1 / (self.scale or 1.0))

    def estimate(
        self, policy: TablePolicy, tau: float, iteration: int, lagrangian: Lagrangian
    ) -> Estimate:
        optimistic = self.exploration and iteration % _CYCLE
        steps = self._play(
            self._greedy(self.optimistic_q, tau) if optimistic else policy.probabilities
        )
        model = self.sampler.model()
        if model.stand_ins is not None:
            steps = steps._replace(successor=model.stand_ins[steps.successor])
        window = self._window(steps, lagrangian.cost_penalty)
        target = self.problem.extended(policy.probabilities, self.q)
        q = padded(self.q, len(target))
        high = padded(self.optimistic_q, len(target))
        n = self.sampler.current_part(model).n
        optimism = _PSEUDO_COUNT / (_PSEUDO_COUNT + n * (1 + n / 4))
        for _ in range(_EPOCHS):
            q, v, scale = self._averaged(window, (target + 1e-30) * model.tried, q, tau)
            high = self._averaged(window, self._greedy(high, tau), high, tau)[0]
            high += optimism * (v.max(initial=0.0) + model.span(v) - high)
        worst = q.min(axis=1, where=model.tried, initial=v.max())[:, None] - scale
        self.q = np.where(model.tried, q, worst)
        self.optimistic_q = high
        self.scale = scale
        details = self.sampler.episode_means()
        return Estimate(TableQ(self.q), v, float(model.initial @ v), details=details)

    def _play(self, policy: Floats) -> Transitions:
        policy = self.problem.extended(policy, self.q)
        oracle = self.problem.oracle
        behaviour = policy + self.exploration * (oracle.most_random() - policy)
        batch = int(max(64, 2 * math.sqrt(self.counter.steps), self.q.size / 50))
        return self.sampler.extend(behaviour.clip(oracle.lower, oracle.upper), batch, self.q.size)

    def _window(self, steps: Transitions, penalty: Floats | None) -> _Window:
        states, actions = self.problem.oracle.shape
        pairs = steps.state * actions + steps.action
        rewards = steps.reward
        if penalty is not None:
            rewards = rewards - padded(penalty, states).take(pairs)
        order = np.argsort(steps.env, kind="stable")
        following = np.zeros(len(pairs), np.int64)
        following[order[:-1]] = np.where(np.diff(steps.env[order]), 0, order[1:])
        discounts = np.where(steps.successor == ENDED, 0.0, self.problem.gamma)
        return _Window(pairs, rewards, discounts, steps.successor, following * ~steps.truncated)

    def _greedy(self, q: Floats, tau: float) -> Floats:
        oracle = self.problem.oracle
        return maximize(oracle.form, padded(q, oracle.shape[0]), tau, 1e-3 * self.scale)[0]

    def _averaged(
        self, window: _Window, weights: Floats, q: Floats, tau: float
    ) -> tuple[Floats, Floats, float]:
        """Make one pass of tree backup for the policy that is proportional to ``weights``.

        Returns:
            Each state-action pair's mean return, or its entry of ``q`` if it has no step in the
            window; the state values that the returns bootstrapped from; and the root mean square
            difference between the returns and ``q``.
        """
        mass = weights.sum(axis=1)
        policy = weights / np.maximum(mass, 1e-300)[:, None]
        v = average(policy, q)
        if tau:
            v -= tau * self.problem.oracle.penalty(self.problem.extended(policy, q))
        v[mass == 0] = v.min()
        pairs, rewards, discounts, successors, following = window
        taken = q.take(pairs)
        traces = (_LAMBDA * policy).take(pairs)
        errors = multistep_returns(rewards, discounts, v.take(successors), following, traces, taken)
        errors -= taken
        visits, sums = (np.bincount(pairs, x, q.size).reshape(q.shape) for x in (None, errors))
        return q + sums / np.maximum(visits, 1), v, math.sqrt(errors @ errors / max(len(pairs), 1))
