"""``Network``: its settings, and the kind of problem that it works on."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from gpmd_agent.evaluators.shared.base import Estimator, Evaluator
from gpmd_agent.evaluators.shared.meter import Meter
from gpmd_agent.problems.base import Problem
from gpmd_agent.problems.continuous import ContinuousProblem
from gpmd_agent.problems.frame import Frame
from gpmd_agent.problems.goal import Goal
from gpmd_envs.checks import checked_number, require_count
from gpmd_envs.numerics.arrays import State


@dataclass(frozen=True)
class Network(Evaluator):
    """Fits a network to five-step returns from a buffer of recent steps. It needs torch.

    The dual is a running mean of the network's weights, and the oracle turns that network's Q
    into a policy at each observation. So hard rules hold at every step.

    Args:
        features: Your own ``torch.nn.Module``, from a batch of standardized observations to a
            batch of vectors. A ``Box`` keeps its shape, and any other space is flattened.
        hidden: The widths of the layers after it.
        learning_rate: Adam's, which falls as 1/√t after 10,000 steps.
        batch_size: Of each gradient step. There is one for every second step of the environment.
        buffer_size: The most steps kept. The buffer also stays under 1 GB.
        warm_up: The random steps that show the scales of the observations and the rewards.
    """

    features: Any = None
    _: KW_ONLY
    hidden: Sequence[int] = (128, 128)
    learning_rate: float = 1e-3
    batch_size: int = 128
    buffer_size: int = 200_000
    warm_up: int = 1000

    needs_model = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "hidden", tuple(require_count("hidden", x) for x in self.hidden))
        checked_number("learning_rate", self.learning_rate, 0, math.inf, "()")
        for name in ("batch_size", "buffer_size", "warm_up"):
            object.__setattr__(self, name, require_count(name, getattr(self, name)))

    def pose(self, env: Any, goal: Goal) -> Problem:
        return ContinuousProblem(Frame.of_env(env, finite=False), goal)

    def reopen(self, content: State, goal: Goal) -> Problem:
        return ContinuousProblem(Frame.restored(content, listed=False), goal)

    def start(self, problem: ContinuousProblem, meter: Meter, seed: int) -> Estimator:
        try:
            import torch  # noqa: F401
        except ImportError:
            raise ImportError(
                "continuous observations take the 'network' evaluator, which needs torch: "
                "pip install 'gpmd-agent[deep]'"
            ) from None
        from gpmd_agent.evaluators.network.learning import NetworkEstimator

        return NetworkEstimator(self, problem, meter, seed)
