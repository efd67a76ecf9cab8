"""The part that an agent, a solution, a fit and a tree share."""

import math
from abc import ABC, abstractmethod
from typing import Any

from gpmd_agent.policies.action_sampler import ActionSampler
from gpmd_agent.policies.archive import write_archive
from gpmd_agent.policies.errors import BudgetError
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

    @property
    @abstractmethod
    def budget_status(self) -> tuple[str, ...]:
        """How the policy stands to each of its budgets.

        - "kept": the cost's whole 95% interval is within the limit.
        - "likely": only the cost's estimate is within the limit.
        - "over": the estimate is above the limit, or there is no estimate yet. ``predict``,
          ``action_probabilities``, ``export`` and ``distill`` then raise ``BudgetError``.

        The tuple is empty for a policy from a file of format 4 or earlier.
        """

    @property
    @abstractmethod
    def _estimated_costs(self) -> Floats:
        """What the policy spends of each budget."""

    def _require_budgets(self) -> None:
        """Raise ``BudgetError`` if the policy is over a budget."""
        status = self.budget_status
        if "over" not in status:
            return
        i = status.index("over")
        cost, limit = self._estimated_costs[i], self._own_budgets()[i].limit
        if math.isnan(cost):
            raise BudgetError(
                f"no run has measured this policy's cost for budget {i + 1}, so it may be over the "
                f"limit of {limit:g}, and cannot be used yet; let a call of learn run to its end, "
                "with enough steps"
            )
        raise BudgetError(
            f"this policy spends about {cost:.4g} of budget {i + 1}, whose limit is {limit:g}, so "
            "it cannot be used; raise the limit, or find a policy with more steps, data or leaves"
        )

    def _may_be_greedy(self, deterministic: bool) -> bool:
        """A budget was only checked for the policy that samples, so such a policy always does."""
        return deterministic and not self.budget_status

    def _log_marks(self) -> list[State]:
        """The fields of a ``LogMark`` for each log that it was chosen on."""
        return []

    @property
    def _criterion(self) -> Criterion:
        """How the reward was summed when it was found."""
        return Criterion()

    @property
    def _normalizers(self) -> list[Any] | None:
        """The ``VecNormalize`` wrappers that it learned under, or None for raw observations."""
        return None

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
        break a cap or a floor. A policy with budgets always samples, since its likeliest actions
        may overspend.

        If the environment has masks, ``action_masks`` gives the allowed actions. An agent asks its
        ``Simulator`` for them, and a table knows those of its model and of the states that it has
        seen. Leaving out any other mask raises ``ValueError``.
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
        """The distribution that ``predict`` draws from: (A,), or (n, A) for a batch."""
        self._require_budgets()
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
