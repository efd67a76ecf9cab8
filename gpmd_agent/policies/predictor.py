"""The part that an agent, a solution and a fit share."""

from abc import ABC, abstractmethod
from typing import Any

from gpmd_agent.policies.action_sampler import ActionSampler, probabilities
from gpmd_agent.policies.archive import write_archive
from gpmd_agent.policies.policy import Policy
from gpmd_envs.checks import require_count
from gpmd_envs.files.writing import PathLike
from gpmd_envs.numerics.arrays import Floats, State


class Predictor(ABC):
    """Predicts as a Stable-Baselines3 model does, and saves itself for ``gpmd_agent.load``."""

    _action_sampler: ActionSampler

    @abstractmethod
    def _current_policy(self) -> Policy:
        """The same object for as long as the policy does not change."""

    @abstractmethod
    def _content(self) -> State: ...

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """Return ``(action, None)`` for one observation or a batch, as Stable-Baselines3 does.

        ``deterministic`` takes the likeliest action, except in a state where always doing so would
        break a cap or a floor. A table remembers the masks that it saw in training; a network
        does not, so pass them as ``action_masks``.
        """
        policy = self._current_policy()
        return self._action_sampler.act(policy, observation, deterministic, action_masks), None

    def action_probabilities(self, observation: Any, action_masks: Any = None) -> Floats:
        """The distribution that ``predict`` draws from: (A,), or (n, A) for a batch."""
        return probabilities(self._current_policy(), observation, action_masks)

    def set_random_seed(self, seed: int | None = None) -> None:
        """Make the draws of ``predict`` repeatable."""
        self._action_sampler.random.seed(
            seed if seed is None else require_count("seed", seed, least=0)
        )

    def save(self, path: PathLike) -> None:
        """Write a file that ``gpmd_agent.load`` opens, in one atomic step. It holds no code."""
        write_archive(path, self._content())
