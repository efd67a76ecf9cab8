"""Policy evaluation: from a policy and a sampler to a Q-function and its error.

There is a file or a folder for each evaluator with its sampler, and ``shared``. Imports
``sampling``, ``qfunctions`` and the layers below them. No evaluator improves a policy; the loop
does that.
"""

from gpmd_agent.evaluators.exact import Exact
from gpmd_agent.evaluators.network import Network
from gpmd_agent.evaluators.noisy import Noisy
from gpmd_agent.evaluators.replay import Replay
from gpmd_agent.evaluators.rollout import Rollout
from gpmd_agent.evaluators.trajectory import Trajectory

__all__ = ["Exact", "Network", "Noisy", "Replay", "Rollout", "Trajectory"]
