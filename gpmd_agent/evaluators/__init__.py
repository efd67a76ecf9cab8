"""Ways to estimate the Q-function of a policy."""

from gpmd_agent.evaluators.exact import Exact
from gpmd_agent.evaluators.noisy import Noisy
from gpmd_agent.evaluators.replay import Replay
from gpmd_agent.evaluators.rollout import Rollout
from gpmd_agent.evaluators.trajectory import Trajectory

__all__ = ["Exact", "Noisy", "Replay", "Rollout", "Trajectory"]
