"""Ways to estimate the Q-function of a policy: a file or a folder for each, and ``shared``.

Imports ``certificates`` and the layers below it. No evaluator runs a loop of its own.
"""

from gpmd_agent.evaluators.exact import Exact
from gpmd_agent.evaluators.network import Network
from gpmd_agent.evaluators.noisy import Noisy
from gpmd_agent.evaluators.replay import Replay
from gpmd_agent.evaluators.rollout import Rollout
from gpmd_agent.evaluators.trajectory import Trajectory

__all__ = ["Exact", "Network", "Noisy", "Replay", "Rollout", "Trajectory"]
