"""Monte-Carlo returns from the policy's own episodes: Algorithm 2 with no simulator."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpmd_agent.evaluators.shared.base import Estimate, Estimator
from gpmd_agent.evaluators.shared.meter import Meter
from gpmd_agent.evaluators.shared.online import Online, Playing
from gpmd_agent.evaluators.shared.player import Steps
from gpmd_agent.oracle import Choice
from gpmd_agent.oracle.separable import maximize
from gpmd_agent.problems.met import OnlineProblem
from gpmd_envs.checks import checked_number
from gpmd_envs.files.log_table import ENDED
from gpmd_envs.numerics.arrays import Floats, State, padded
from gpmd_envs.numerics.compiled import kernel
from gpmd_envs.numerics.linear import average

_WINDOW = 50_000  # The latest steps, whose returns are worked out again for each policy.
_LAMBDA, _EPOCHS = 0.5, 4
_HOPE = 0.5  # Imagined returns for each pair, better than any estimate. They fade as 1/n².
_CYCLE = 2  # One batch in this many is played by the optimistic policy.
_NEWEST = 0.5  # The weight of the newest estimate, relative to all the earlier ones.


@dataclass(frozen=True)
class Trajectory(Online):
    """Averages the λ-returns that follow each pair in the policy's recent episodes.

    A return goes on past an action only as far as the present policy would take it (tree backup),
    and is otherwise completed with the estimated value of the state. Every other batch takes
    actions that were hardly tried to be good; the policy being learned does not.

    Args:
        exploration: The share of actions drawn from the most random policy that the rules allow.
            With 0 there is no optimism either, and every step is the policy's own.
    """

    exploration: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        checked_number("exploration", self.exploration, 0, 1)

    def start(self, problem: OnlineProblem, meter: Meter, seed: int) -> Estimator:
        return _TrajectoryEstimator(self, problem, meter, seed)


class _TrajectoryEstimator(Playing):
    settings: Trajectory

    def __init__(
        self, settings: Trajectory, problem: OnlineProblem, meter: Meter, seed: int
    ) -> None:
        super().__init__(settings, problem, meter, seed)
        self.q = self.hopeful = np.zeros((0, len(problem.axes.actions)))
        self.scale = 0.0  # The typical distance of a return from its estimate.
        self.recent: list[Steps] = []

    def eta(self, tau: float, precision: float) -> float:
        """Steps grow with their sum, so that old estimates fade and the policy comes to decide."""
        return _NEWEST / tau if tau else max(1 / (self.scale or 1.0), _NEWEST * precision)

    def estimate(self, choice: Choice, tau: float, iteration: int) -> Estimate:
        problem, curious = self.problem, self.settings.exploration and iteration % _CYCLE
        steps = self._play(self._greedy(self.hopeful, tau) if curious else choice.policy)
        policy, model = problem.conform(choice.policy, self.q), self.model()
        if self.toll is not None:
            steps = steps._replace(
                reward=steps.reward - padded(self.toll, len(policy))[steps.state, steps.action]
            )
        q, hopeful = padded(self.q, len(policy)), padded(self.hopeful, len(policy))
        hope = _HOPE / (_HOPE + model.n * (1 + model.n / 4))
        for _ in range(_EPOCHS):
            q, v, spread = self._averaged(steps, (policy + 1e-30) * model.tried, q, tau)
            best = v.max(initial=0.0) + model.span(v)
            hopeful = self._averaged(steps, self._greedy(hopeful, tau), hopeful, tau)[0]
            hopeful += hope * (best - hopeful)
        q = np.where(
            model.tried, q, q.min(axis=1, where=model.tried, initial=v.max())[:, None] - spread
        )
        self.q, self.hopeful, self.scale = q, hopeful, spread
        return Estimate(q, v, float(model.initial @ v), details=self.episode_means())

    def _play(self, policy: Floats) -> Steps:
        """Play a batch, and return all the recent steps."""
        policy, oracle = self.problem.conform(policy, self.q), self.problem.oracle
        behaviour = policy + self.settings.exploration * (oracle.most_random() - policy)
        batch = self.meter.affordable(
            int(max(64, 2 * math.sqrt(self.meter.steps), self.q.size / 50)), 1
        )
        self.recent.append(
            self.player.play(behaviour.clip(oracle.lower, oracle.upper), batch, self.counts)
        )
        while sum(len(each.lane) for each in self.recent[1:]) > max(_WINDOW, 10 * self.q.size):
            del self.recent[0]
        return Steps(*map(np.concatenate, zip(*self.recent, strict=True)))

    def _greedy(self, q: Floats, tau: float) -> Floats:
        oracle = self.problem.oracle
        return maximize(oracle.form, padded(q, oracle.shape[0]), tau, 1e-3 * self.scale)[0]

    def _averaged(
        self, steps: Steps, weights: Floats, q: Floats, tau: float
    ) -> tuple[Floats, Floats, float]:
        """Each pair's mean return, or else its ``q``; the values used; and the returns' spread."""
        mass = weights.sum(axis=1)
        policy = weights / np.maximum(mass, 1e-300)[:, None]
        v = average(policy, q)
        if tau:
            v -= tau * self.problem.oracle.penalty(self.problem.conform(policy, q))
        v[mass == 0] = v.min()
        pairs = steps.state * q.shape[1] + steps.action
        surprise = _returns(steps, policy, q, v, self.problem.gamma) - q.ravel()[pairs]
        visits, sums = (np.bincount(pairs, x, q.size).reshape(q.shape) for x in (None, surprise))
        return (
            q + sums / np.maximum(visits, 1),
            v,
            math.sqrt(surprise @ surprise / max(len(pairs), 1)),
        )

    def doubt(self) -> None:
        super().doubt()
        self.recent.clear()

    def begin(self, env: Any) -> None:
        super().begin(env)
        if self.recent:  # The episodes in hand are dropped, so no return may run on past them.
            last = self.recent[-1]
            places = len(last.lane) - 1 - np.unique(last.lane[::-1], return_index=True)[1]
            last.truncated[places] = True

    def state(self) -> State:
        recent = list(map(tuple, self.recent))
        return {
            **super().state(),
            "q": self.q,
            "hopeful": self.hopeful,
            "scale": self.scale,
            "recent": recent,
        }

    def restore(self, state: State) -> None:
        super().restore(state)
        self.q, self.scale = state["q"], state["scale"]
        self.hopeful = {"hopeful": self.q, **state}["hopeful"]  # Version 1 has none, nor the steps.
        self.recent = [Steps(*each) for each in state.get("recent", ())]


@kernel
def _returns(steps: Steps, policy: Floats, q: Floats, v: Floats, gamma: float) -> Floats:
    """Work backwards through each lane, carrying what the next step adds to its state's value."""
    returns = np.empty(len(steps.lane))
    surprise = np.zeros(steps.lane.max() + 1 if len(returns) else 0)
    for t in range(len(returns) - 1, -1, -1):
        lane, state, action = steps.lane[t], steps.state[t], steps.action[t]
        returns[t] = steps.reward[t]
        if steps.successor[t] != ENDED:
            returns[t] += gamma * (
                v[steps.successor[t]] + (not steps.truncated[t]) * surprise[lane]
            )
        surprise[lane] = _LAMBDA * policy[state, action] * (returns[t] - q[state, action])
    return returns
