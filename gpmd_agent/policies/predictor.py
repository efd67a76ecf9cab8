"""The part that an agent, a solution, a fit and a tree share."""

from abc import ABC, abstractmethod
from typing import Any

from gpmd_agent.policies.action_sampler import ActionSampler
from gpmd_agent.policies.archive import write_archive
from gpmd_agent.policies.policy import Policy
from gpmd_agent.problems.budget import Budget
from gpmd_agent.problems.criterion import Criterion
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
    def _content(self) -> State:
        """What ``save`` writes."""

    @abstractmethod
    def _own_budgets(self) -> list[Budget]:
        """Those that it was found under, with their costs tied to its labels."""

    def _log_marks(self) -> list[State]:
        """The fields of a ``LogMark`` for each log that it was chosen on."""
        return []

    @property
    def _criterion(self) -> Criterion:
        """How the reward was summed when it was found."""
        return Criterion()

    @property
    def _horizon(self) -> int | None:
        """The decisions that it plans for, if it depends on the step."""
        return None

    def _policy_at(self, t: int | None) -> Policy:
        """The policy after ``t`` decisions."""
        return self._current_policy()

    def predict(
        self,
        observation: object,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: object = None,
    ) -> tuple[Any, Any]:
        """Return ``(action, state)`` for one observation or a batch, as Stable-Baselines3 does.

        A policy with a memory needs its last ``state`` back. It forgets at an ``episode_start``.

        ``deterministic`` takes the likeliest action, except in a state where always doing so would
        break a cap or a floor. An agent asks its ``Simulator`` for masks, and a table remembers
        those that it saw. Any others must be passed as ``action_masks``, or there is a warning.
        """
        policy = self._current_policy()
        return self._action_sampler.act_from(
            state, episode_start, policy, observation, deterministic, action_masks
        )

    def action_probabilities(
        self, observation: object, action_masks: object = None, *, state: Any = None
    ) -> Floats:
        """The distribution that ``predict`` draws from: (A,), or (n, A) for a batch."""
        return self._action_sampler.probabilities(
            self._current_policy(), observation, action_masks, state
        )

    def set_random_seed(self, seed: int | None = None) -> None:
        """Make the draws of ``predict`` repeatable."""
        self._action_sampler.random.seed(
            seed if seed is None else require_count("seed", seed, least=0)
        )

    def save(self, path: PathLike) -> None:
        """Write a file that ``gpmd_agent.load`` opens, in one atomic step. It holds no code."""
        write_archive(path, self._content())
