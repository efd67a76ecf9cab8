"""Policy evaluation, which estimates a policy's Q or Q's gradient, and the estimate's error.

Each evaluator has a file or a folder, which also holds its sampler. Common code is in ``shared``.
This package imports ``sampling``, ``qfunctions`` and the layers below them.

The step from an estimate to the next iterate is taken by the ``Dual`` classes in ``algorithms``. An
estimator may still derive policies for its own use, such as an optimistic policy to explore with,
and may choose which iterate the user gets.
"""

from gpmd_agent.evaluators.exact import Exact
from gpmd_agent.evaluators.network import Network
from gpmd_agent.evaluators.noisy import Noisy
from gpmd_agent.evaluators.replay import Replay
from gpmd_agent.evaluators.rollout import Rollout
from gpmd_agent.evaluators.trajectory import Trajectory

__all__ = ["Exact", "Network", "Noisy", "Replay", "Rollout", "Trajectory"]
