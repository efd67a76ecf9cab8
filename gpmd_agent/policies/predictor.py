"""The base class of an agent, a solution, a fit and a tree."""

from abc import abstractmethod
from typing import Any

from numpy.typing import ArrayLike

from gpmd_agent.policies.action_sampler import ActionSampler
from gpmd_agent.policies.found import FoundPolicy
from gpmd_agent.policies.policy import Policy
from gpmd_envs.checks import require_count
from gpmd_envs.numerics.arrays import Floats, State


class Predictor(FoundPolicy):
    """Gives a ``Policy`` the ``predict`` method of a Stable-Baselines3 model."""

    _action_sampler: ActionSampler

    @abstractmethod
    def _current_policy(self) -> Policy:
        """Return the policy. The same object is returned for as long as it does not change."""

    def _may_be_greedy(self, deterministic: bool) -> bool:
        """Return whether to take the likeliest action, given the user's ``deterministic``.

        Budgets were checked only for the stochastic policy, so a policy with budgets always
        samples.
        """
        return deterministic and not self.budget_status

    def _log_marks(self) -> list[State]:
        """Return a fingerprint of each log that was used to fit or select the policy.

        With these, the policy recognizes such a log if it is later evaluated on it. Each entry
        holds the fields of a ``LogMark``.
        """
        return []

    @property
    def _normalizers(self) -> list[Any] | None:
        """The ``VecNormalize`` wrappers that the policy learned under, or None if it had none."""
        return None

    @property
    def _horizon(self) -> int | None:
        """The number of decisions in a finite-horizon plan, or None for a stationary policy."""
        return None

    def _policy_at(self, t: int | None) -> Policy:
        """Return the policy that applies after ``t`` decisions."""
        return self._current_policy()

    def predict(
        self,
        observation: object,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
        action_masks: object = None,
    ) -> tuple[Any, Any]:
        """Return ``(action, state)`` for one observation or a batch, as Stable-Baselines3 does.

        Args:
            observation: One observation, or a batch of observations.
            state: For a policy with a memory, the ``state`` that the previous call returned, or
                None on the first call. Other policies ignore it.
            episode_start: For each observation, whether it begins an episode. A policy with a
                memory forgets the earlier steps there.
            deterministic: Whether to take the likeliest action. The policy still samples in a state
                where always taking that action would break an upper or lower bound on an action's
                probability. A policy with budgets always samples, since its likeliest actions may
                overspend.
            action_masks: The allowed actions, if the environment has masks. An agent asks its
                ``Simulator`` for the masks by itself, and a tabular policy knows the masks of its
                model and of the states that it has visited. Any other mask must be passed.

        Returns:
            The action, or a batch of actions, and the ``state`` to pass to the next call. The state
            is None for a policy without a memory.

        Raises:
            BudgetError: If the policy is over one of its budgets.
            ValueError: If a mask is needed but was not passed, or if the observation, the mask or
                the state does not fit the policy.
        """
        self._require_budgets()
        policy = self._current_policy()
        greedy = self._may_be_greedy(deterministic)
        return self._action_sampler.act_from(
            state, episode_start, policy, observation, greedy, action_masks
        )

    def action_probabilities(
        self, observation: object, action_masks: object = None, *, state: Any = None
    ) -> Floats:
        """Return the action distribution that ``predict`` samples from.

        Args:
            observation: One observation, or a batch of observations.
            action_masks: The allowed actions, as for ``predict``.
            state: For a policy with a memory, the ``state`` that ``predict`` last returned, or None
                at the start of an episode.

        Returns:
            The probability of each action, with the shape (A,) for one observation and (n, A) for a
            batch.

        Raises:
            BudgetError: If the policy is over one of its budgets.
            ValueError: If a mask is needed but was not passed, if an argument does not fit the
                policy, or if the policy's kind of action has no probabilities.
        """
        self._require_budgets()
        return self._action_sampler.probabilities(
            self._current_policy(), observation, action_masks, state
        )

    def set_random_seed(self, seed: int | None = None) -> None:
        """Seed the random generator of ``predict``, so that its draws are repeatable.

        Args:
            seed: A non-negative integer, or None for an unpredictable seed.

        Raises:
            ValueError: If ``seed`` is negative or is not a whole number.
        """
        self._action_sampler.random.seed(
            seed if seed is None else require_count("seed", seed, least=0)
        )
