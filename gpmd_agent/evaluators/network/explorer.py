"""Plays the network's policy, with stretches in which one action is preferred."""

import math
from bisect import bisect
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpmd_agent.evaluators.network.buffer import as_rows
from gpmd_agent.evaluators.network.prices import Prices
from gpmd_agent.evaluators.shared.meter import Meter
from gpmd_agent.oracle.form import Form, penalties
from gpmd_agent.oracle.separable import maximize
from gpmd_agent.problems.continuous import ContinuousProblem
from gpmd_envs.numerics.arrays import Floats, cumulated
from gpmd_envs.play.lanes import Lanes, Sight, Transition

_STEPS = 5  # Of a return.
_LONGEST_STRETCH, _LONGEST_WAIT = 200, 1000


@dataclass
class _Lane:
    sight: Sight
    inputs: Floats
    form: Form
    # The steps that have no return yet.
    waiting: list[tuple[Floats, int, Floats, float]] = field(default_factory=list)
    preferred: int = 0
    stretch: int = 0
    earned: float = 0.0
    length: int = 0
    spent: Any = 0.0  # Discounted, over the last ``timed`` steps.
    timed: int = 0


class Explorer:
    """Every action comes from the oracle, so the hard rules hold while it explores.

    A stretch has a Zipf(2) length (Dabney, Ostrovski and Barreto, 2021). Returns are cut before an
    action that the policy would have taken less often.
    """

    def __init__(self, problem: ContinuousProblem, meter: Meter) -> None:
        self.problem, self.meter = problem, meter
        self.episodes: deque[tuple[float, int]] = deque(maxlen=100)
        self.recent: deque[Sight] = deque(maxlen=16)
        self.form: Form | None = None  # The rules in some state, which shows their shape.
        self.prices = Prices([budget.limit for budget in problem.goal.budgets])
        self.squares = 0.0  # Of the rewards.

    def begin(self, env: Any, rng: np.random.Generator) -> None:
        self._env = Lanes.of(env, self.problem.observations, self.problem.frame.actions)
        self._rng = rng
        self._lanes: list[_Lane] = []

    def play(
        self,
        q_of: Callable[[Floats], Floats],
        tau: float,
        curiosity: float,
        steps: int,
        keep: Callable[..., None],
    ) -> None:
        """``curiosity`` is the chance of starting a stretch, and ``keep`` takes each return."""
        meter, self._keep = self.meter, keep
        if not self._lanes:
            self._lanes = [self._lane(x) for x in self._env.reset(int(self._rng.integers(1 << 31)))]
        last = meter.steps + steps
        while meter.steps < min(last, meter.limit):
            q = q_of(np.array([lane.inputs for lane in self._lanes]))
            chosen = [
                self._choose(lane, q[i : i + 1], tau, curiosity)
                for i, lane in enumerate(self._lanes)
            ]
            actions = [action for action, _ in chosen]
            results = self._env.step(actions)
            for i, (transition, start) in enumerate(results):
                if transition:
                    self._note(self._lanes[i], *chosen[i], transition, self._env.infos[i])
                if start:
                    self._lanes[i] = self._lane(start)
            if meter.on_step:
                meter.on_step(self._env.record(actions, results, self.episodes))

    def _lane(self, sight: Sight) -> _Lane:
        self.form = self.problem.oracle_at(sight).form
        return _Lane(sight, self.problem.inputs(sight[0]), self.form)

    def _choose(self, lane: _Lane, q: Floats, tau: float, curiosity: float) -> tuple[int, float]:
        """The action, and the policy's penalty."""
        rng = self._rng
        p = policy = maximize(lane.form, q, tau, 1e-6 * tau)[0]
        if not lane.stretch and rng.random() < curiosity:
            lane.stretch = min(rng.zipf(2), _LONGEST_STRETCH)
            lane.preferred = int(rng.integers(q.size))
        if lane.stretch:
            lane.stretch -= 1
            liking = rng.random(q.shape)
            liking[0, lane.preferred] = 2.0
            p = maximize(lane.form, liking, 0.0, 0.0)[0]
        action = bisect(cumulated(p[0]).tolist(), rng.random())
        if p[0, action] > policy[0, action]:
            self._flush(lane, len(lane.waiting), 1.0)
        return action, tau * penalties(lane.form, policy)[0] if tau else 0.0

    def _note(
        self, lane: _Lane, action: int, charge: float, transition: Transition, info: Any
    ) -> None:
        sight, reward, terminated, truncated = transition
        if not math.isfinite(reward := float(reward)):
            seen = self.problem.observations.value_of(lane.sight[0])
            raise ValueError(
                f"the reward after the observation {seen!r} is {reward}; rewards must be finite"
            )
        self.recent.append(lane.sight)
        costs = self.problem.costs_of(lane.sight[0], action, info)
        if costs:
            self._spend(lane, np.array(costs), terminated or truncated)
        lane.waiting.append((lane.inputs, action, np.array([reward, *costs]), charge))
        self.meter.steps += 1
        self.squares += reward**2
        lane.earned, lane.length = lane.earned + reward, lane.length + 1
        if not terminated:
            lane.sight, lane.inputs = sight, self.problem.inputs(sight[0])
            lane.form = self.problem.oracle_at(sight).form
        if terminated or truncated:
            self.episodes.append((lane.earned, lane.length))
            self._flush(lane, len(lane.waiting), float(not terminated))
        elif len(lane.waiting) == _STEPS:
            self._flush(lane, 1, 1.0)

    def _spend(self, lane: _Lane, costs: Floats, over: bool) -> None:
        """An episode's cost is known when it is over, or when the discount has all but ended it."""
        weight = self.problem.gamma**lane.timed
        self.prices.note_step(costs)
        lane.spent, lane.timed = lane.spent + weight * costs, lane.timed + 1
        if over or (weight < 1e-3 and lane.timed > _LONGEST_WAIT):
            self.prices.note_episode(lane.spent, lane.timed, self.meter.steps)
            lane.spent, lane.timed = 0.0, 0

    def _flush(self, lane: _Lane, count: int, goes_on: float) -> None:
        """Keep the first ``count`` waiting steps, with returns up to where the lane is now."""
        gamma, rules, later, discount = self.problem.gamma, as_rows(lane.form), np.zeros(1), goes_on
        for place, (inputs, action, paid, charge) in reversed(list(enumerate(lane.waiting))):
            later, discount = paid + gamma * later, gamma * discount
            if place < count:
                self._keep(inputs, action, later, discount, lane.inputs, rules)
            later[0] -= charge  # Q leaves out its own first penalty.
        del lane.waiting[:count]
