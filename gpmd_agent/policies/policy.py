"""The part that an agent, a solution and a fit share."""

from abc import ABC, abstractmethod
from typing import Any

from gpmd_agent.policies.actor import Actor
from gpmd_agent.policies.archive import write_archive
from gpmd_agent.problems.base import Problem, Stance
from gpmd_envs.checks import require_count
from gpmd_envs.files.writing import PathLike
from gpmd_envs.numerics.arrays import Floats, State


class Policy(ABC):
    """Predicts as a Stable-Baselines3 model does, and saves itself for ``gpmd_agent.load``."""

    _actor: Actor

    @abstractmethod
    def _acting(self) -> tuple[Problem, Stance]:
        """The policy in force. The same stance is returned for as long as that does not change."""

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
        break a cap or a floor. Masks seen in training apply even if they are not passed.
        """
        return self._actor.act(*self._acting(), observation, deterministic, action_masks), None

    def action_probabilities(self, observation: Any, action_masks: Any = None) -> Floats:
        """The distribution that ``predict`` draws from: (A,), or (n, A) for a batch."""
        return self._actor.probabilities(*self._acting(), observation, action_masks)

    def set_random_seed(self, seed: int | None = None) -> None:
        """Make the draws of ``predict`` repeatable."""
        self._actor.random.seed(seed if seed is None else require_count("seed", seed, least=0))

    def save(self, path: PathLike) -> None:
        """Write a file that ``gpmd_agent.load`` opens, in one atomic step. It holds no code."""
        write_archive(path, self._content())
