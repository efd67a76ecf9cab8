"""Monte-Carlo returns from the policy's own episodes: Algorithm 2 with no simulator."""

import math
from dataclasses import dataclass

import numpy as np

from gpmd_agent.evaluators.shared.base import Estimate, Estimator
from gpmd_agent.evaluators.shared.meter import Meter
from gpmd_agent.evaluators.shared.online import Online, OnlineEstimator
from gpmd_agent.evaluators.shared.player import Steps
from gpmd_agent.oracle import Choice
from gpmd_agent.problems.met import OnlineProblem
from gpmd_envs.checks import checked_number
from gpmd_envs.files.log_table import ENDED
from gpmd_envs.numerics.arrays import Floats, State, padded
from gpmd_envs.numerics.compiled import kernel
from gpmd_envs.numerics.linear import average

_MEMORY = 0.7  # The weight that a pair's older returns keep, at each batch that visits it.


@dataclass(frozen=True)
class Trajectory(Online):
    """Averages the returns that follow each pair in the policy's recent episodes.

    A return that is cut short, by truncation or by the end of a batch, is completed with the
    estimated value of its state. A pair never visited is given that value too, so nothing is
    learned for or against it.

    Args:
        exploration: The share of actions drawn from the most random policy that the rules allow.
            Returns are cut at those actions, so that they stay the policy's own.
    """

    exploration: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        checked_number("exploration", self.exploration, 0, 1)

    def start(self, problem: OnlineProblem, meter: Meter, seed: int) -> Estimator:
        return _TrajectoryEstimator(self, problem, meter, seed)


class _TrajectoryEstimator(OnlineEstimator):
    settings: Trajectory

    def __init__(
        self, settings: Trajectory, problem: OnlineProblem, meter: Meter, seed: int
    ) -> None:
        super().__init__(settings, problem, meter, seed)
        self.q = self.weight = np.zeros((0, len(problem.axes.actions)))
        self.scale = 0.0  # The typical distance of a return from its estimate.

    def eta(self, tau: float, precision: float) -> float:
        return 1 / (self.scale or 1.0)

    def estimate(self, choice: Choice, tau: float, iteration: int) -> Estimate:
        problem, share = self.problem, self.settings.exploration
        batch = self.meter.affordable(
            int(max(64, 3 * math.sqrt(self.meter.steps), self.q.size / 50)), 1
        )
        policy = problem.conform(choice.policy, self.q)
        behaviour = policy + share * (problem.oracle.most_random() - policy)
        steps = self.player.play(behaviour.clip(problem.oracle.lower, problem.oracle.upper), batch)

        policy = problem.conform(policy, self.q)
        behaviour = np.concatenate([behaviour, policy[len(behaviour) :]])
        own = np.minimum((1 - share) * policy / np.maximum(behaviour, 1e-300), 1.0)
        charge = tau * problem.oracle.penalty(policy)
        q, weight = padded(self.q, len(policy)), padded(self.weight, len(policy))
        returns = _returns(steps, own, average(policy, q) - charge, charge, problem.gamma)

        pairs = steps.state * q.shape[1] + steps.action
        surprise = returns - q.ravel()[pairs]
        visits, sums = (np.bincount(pairs, w, q.size).reshape(q.shape) for w in (None, surprise))
        weight = np.where(visits > 0, _MEMORY * weight + visits, weight)
        q = q + sums / np.maximum(weight, 1)
        known = (policy + 1e-30) * (weight > 0)
        typical = average(known, q) / np.maximum(known.sum(axis=1), 1e-300)
        self.q, self.weight = np.where(weight > 0, q, typical[:, None]), weight
        if len(pairs):
            spread = math.sqrt(np.mean(surprise**2))
            self.scale = 0.9 * self.scale + 0.1 * spread if self.scale else spread
        v, starts = typical - charge, padded(self.player.counts.starts, len(policy))
        return Estimate(self.q, v, float(starts @ v / starts.sum()), details=self.episode_means())

    def state(self) -> State:
        return {**super().state(), "q": self.q, "weight": self.weight, "scale": self.scale}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.q, self.weight, self.scale = state["q"], state["weight"], state["scale"]


@kernel
def _returns(steps: Steps, own: Floats, v: Floats, charge: Floats, gamma: float) -> Floats:
    """Work backwards through each lane. ``own`` is the chance that the policy chose an action."""
    returns = np.empty(len(steps.lane))
    following = np.full(steps.lane.max() + 1 if len(returns) else 0, np.nan)
    for t in range(len(returns) - 1, -1, -1):
        lane, state, action = steps.lane[t], steps.state[t], steps.action[t]
        if steps.successor[t] == ENDED:
            future = 0.0
        elif steps.truncated[t] or math.isnan(following[lane]):
            future = v[steps.successor[t]]
        else:
            future = following[lane]
        returns[t] = steps.reward[t] + gamma * future
        following[lane] = v[state] + own[state, action] * (returns[t] - charge[state] - v[state])
    return returns
