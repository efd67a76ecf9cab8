"""``Network``: its settings, and the kind of problem that it works on."""

import math
import sys
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from gpmd_agent.evaluators.network.experience import ExperienceSampler
from gpmd_agent.evaluators.network.temporal_difference import TemporalDifferenceEstimator
from gpmd_agent.evaluators.shared.base import Estimator, Evaluator
from gpmd_agent.problems.base import Problem
from gpmd_agent.problems.candidates import network_problem
from gpmd_agent.problems.features import FeatureProblem
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.regularizers.tables import Absent
from gpmd_agent.runs.step_counter import StepCounter
from gpmd_envs.checks import checked_number, one_of, require_count
from gpmd_envs.spaces.index import is_image

_COUNTS = (
    *("batch_size", "buffer_size", "warm_up", "n_steps", "train_freq", "gradient_steps"),
    *("decay_after", "exploration_steps"),
)


@dataclass(frozen=True)
class Network(Evaluator):
    """Off-policy temporal-difference evaluation with a network.

    A dueling network is fitted to n-step returns of the policy, from a replay buffer and with a
    target network. A running average of the network's weights serves as GPMD's dual variable ξ,
    which accumulates the estimates of Q. At each observation, the policy is computed from the
    averaged network's Q, by a regularized maximization within the hard rules. So hard rules hold at
    every step.

    Args:
        features: Your own ``torch.nn.Module``, which maps a batch of standardized observations to a
            batch of vectors. A ``Box`` observation keeps its shape, and any other space is
            flattened. "cnn" selects a small convolutional network, which is the default for images
            of bool or uint8.
        hidden: The widths of the hidden layers that follow ``features``.
        learning_rate: The learning rate of the Adam optimizer.
        batch_size: The number of samples in each gradient step.
        buffer_size: The most steps in the replay buffer, which also stays under 1 GB.
        warm_up: The number of steps before learning starts. These steps set the normalization of
            observations and rewards.
        n_steps: The most steps in a return before it bootstraps from the target network.
        advantage_learning: The network learns advantages that are magnified by 1/(1 −
            ``advantage_learning``), so that its errors are smaller in comparison (Bellemare et al.,
            2016). Q is scaled back before it is used.
        train_freq: The number of environment steps between two rounds of training.
        gradient_steps: The number of gradient steps in each round of training.
        decay_after: After this many steps, the learning rate falls as 1/√t.
        target_rate: The share of the online weights that the target network takes on at each
            gradient step (Polyak averaging).
        dual_rate: The share of the online weights that the dual takes on for each gradient step. It
            sets the default ``eta``.
        exploration_steps: At step t, an exploratory action starts with probability ε =
            ``exploration_steps``/t.
        exploration_final_eps: The lower limit of ε.

    Raises:
        ValueError: If a number is outside its valid range, or ``features`` is a string other than
            "cnn".
        TypeError: If ``features`` is not a ``torch.nn.Module``, a string or None.
    """

    features: Any = None
    _: KW_ONLY
    hidden: Sequence[int] = (128, 128)
    learning_rate: float = 1e-3
    batch_size: int = 128
    buffer_size: int = 200_000
    warm_up: int = 1000
    n_steps: int = 2
    advantage_learning: float = 0.8
    train_freq: int = 16
    gradient_steps: int = 8
    decay_after: int = 10_000
    target_rate: float = 0.02
    dual_rate: float = 0.03
    exploration_steps: int = 1500
    exploration_final_eps: float = 0.01

    needs_model = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "hidden", tuple(require_count("hidden", x) for x in self.hidden))
        if isinstance(self.features, str):
            one_of("features", self.features, ["cnn"])
        elif not (isinstance(self.features, Absent | None) or _is_torch_module(self.features)):
            raise TypeError(f"features must be a torch.nn.Module, got {self.features!r}")
        checked_number("learning_rate", self.learning_rate, 0, math.inf, "()")
        checked_number("target_rate", self.target_rate, 0, 1, "(]")
        checked_number("advantage_learning", self.advantage_learning, 0, 1, "[)")
        checked_number("dual_rate", self.dual_rate, 0, 1, "()")
        checked_number("exploration_final_eps", self.exploration_final_eps, 0, 1, "[]")
        for name in _COUNTS:
            least = 0 if name == "exploration_steps" else 1
            object.__setattr__(self, name, require_count(name, getattr(self, name), least))

    def set_up(self, env: object, objective: Objective) -> Problem:
        spaces = Spaces.of_env(env, finite=False, levels=objective.action_levels)
        return network_problem(spaces, objective, self.features)

    def start(self, problem: FeatureProblem, counter: StepCounter, seed: int) -> Estimator:
        sampler = ExperienceSampler(self.buffer_size, problem, counter, seed)
        return TemporalDifferenceEstimator(self, sampler)


def default_network(observations: Any, features: str | None = None) -> Network:
    """The default ``Network`` for an observation space.

    Images are much slower to train on, so they get half as many batches, of half the size. There is
    more to learn from images, so the learning rate decays later. No image occurs twice, so a
    network can memorize the noise of each return. Images therefore get one-step returns, which have
    the least noise.
    """
    if features or is_image(observations):
        return Network(features, n_steps=1, batch_size=64, gradient_steps=4, decay_after=50_000)
    return Network()


def _is_torch_module(features: object) -> bool:
    """Check the type without importing torch. A user who has a module has already imported it."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(features, torch.nn.Module)
