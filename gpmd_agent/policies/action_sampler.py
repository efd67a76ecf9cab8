"""Draws a policy's actions. Observations and actions are in the form that the user works with."""

from random import Random
from typing import Any
from warnings import warn

import numpy as np
from numpy.typing import ArrayLike

from gpmd_agent.policies.memory import state_after, windows_for
from gpmd_agent.policies.policy import Policy
from gpmd_agent.policies.reader import Observations, Reader
from gpmd_agent.problems.base import Problem, missing_masks
from gpmd_agent.problems.rows import RowBatch
from gpmd_agent.regularizers.tables import Axes
from gpmd_envs.files.canonical import as_label
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.play.adapters import Observation
from gpmd_envs.play.windows import first_of, is_window
from gpmd_envs.spaces.actions.base import Use
from gpmd_envs.spaces.actions.masks import shown_masks
from gpmd_envs.spaces.batches import Values
from gpmd_envs.spaces.index import Index
from gpmd_envs.warnings import RuleWarning

# The cache of action distributions is cleared when it holds more probabilities than this.
_CACHED = 1_000_000
# Distributions are cached only if the logarithm of the observation space's size is at most this.
# Observations from a larger space, such as images or floats, take much memory and rarely repeat.
_LARGEST_CACHED_SPACE = 100.0


class ActionSampler:
    """Draws actions, with a random generator that is separate from the learner's.

    Args:
        seed: The seed of that random generator.
        source: The state and action labels of the model, environment or log that the observations
            come from. They are matched with the policy's own by label. If ``source`` is given,
            actions are also returned as that model, environment or log expects them.

    Attributes:
        requires_masks: Whether a missing mask is an error when the policy needs a mask. This is
            False while an environment is played, because an environment that gives no mask allows
            every action.
    """

    def __init__(self, seed: int | None, source: Axes | None = None) -> None:
        self.random = Random(seed)
        self.source = source
        self.requires_masks = True
        self._warned_of_caps = False
        self._reader: Reader | None = None
        self._resized: dict[Problem, tuple[Policy, Policy]] = {}
        self._cached_policy: Policy | None = None
        self._rows: dict[tuple[Observation, bool], Any] = {}

    def reader(self, policy: Policy) -> Reader:
        """Return the cached ``Reader`` that converts the caller's observations for ``policy``."""
        if self._reader is None or self._reader.spaces is not policy.problem.spaces:
            self._reader = Reader(policy.problem.spaces, self.source)
        return self._reader

    def act_from(
        self,
        state: Any,
        episode_start: ArrayLike | None,
        policy: Policy,
        value: object,
        deterministic: bool,
        masks: object,
    ) -> tuple[Any, Any]:
        """Call ``act`` for a policy that may have a memory.

        ``state`` is the memory from the previous call. The result is the actions and the updated
        memory. The updated memory is None if the policy has no memory, or if the observation
        ``value`` already includes the window of past steps.
        """
        spaces = policy.problem.spaces
        if not is_window(spaces.observations.space) or is_window(value):
            return self.act(policy, value, deterministic, masks), None
        space = spaces.observations.space
        batch, many = windows_for(space, value, state, episode_start)
        masks = shown_masks(value) if masks is None else masks
        actions = self.act(policy, batch if many else first_of(space, batch), deterministic, masks)
        return actions, state_after(space, batch, actions)

    def act(self, policy: Policy, value: object, deterministic: bool, masks: object) -> Any:
        """Return an action for one observation, or a batch of actions for a batch."""
        policy = self.sized(policy, value)
        reader = self.reader(policy)
        observations, many = reader.read(value, masks)
        numbers = self._drawn(policy, observations, deterministic)
        if many:
            return self.values_of(policy, numbers)
        if reader.matching.same:
            return reader.spaces.actions.predicted(numbers[0])
        return self.values_of(policy, numbers)[0]

    def values_of(self, policy: Policy, numbers: Any) -> Values:
        """Convert the policy's action indices to a batch of actions in the form the caller expects.

        If ``self.source`` is set, the result uses the actions of that model, environment or log.
        """
        reader = self.reader(policy)
        if reader.matching.same:
            return reader.spaces.actions.stack(numbers)
        used, places = np.unique(numbers, return_inverse=True)
        return np.array(list(map(reader.matching.action, used.tolist())))[places]

    def probabilities(
        self, policy: Policy, value: object, masks: object, state: Any = None
    ) -> Floats:
        """Return the action probabilities: (A,) for one observation, and (n, A) for a batch.

        The columns are the policy's own actions, even if ``self.source`` lists other actions or has
        another order.
        """
        policy.problem.spaces.actions.require(Use.PROBABILITIES)
        space = policy.problem.spaces.observations.space
        if is_window(space) and not is_window(value):
            masks = shown_masks(value) if masks is None else masks
            batch, many = windows_for(space, value, state, None)
            value = batch if many else first_of(space, batch)
        policy = self.sized(policy, value)
        observations, many = self.reader(policy).read(value, masks)
        p = self.distribution(policy, observations, deterministic=False)
        return p if many else p[0]

    def distribution(
        self, policy: Policy, observations: Observations, deterministic: bool
    ) -> Floats:
        """Return the (n, A) action distributions that ``act`` draws from."""
        self._require_masks(policy, observations)
        found = policy.distribution(observations)
        if not deterministic:
            return found.p
        p, sampled = policy.problem.spaces.actions.likeliest(*found)
        if sampled.any() and not self._warned_of_caps:
            self._warned_of_caps = True
            row = int(sampled.argmax())
            state = as_label(self.reader(policy).values(observations[row : row + 1])[0])
            warn(
                f"always taking the likeliest action would break a cap or a floor in state "
                f"{state!r:.100}, so in such states predict(deterministic=True) samples from the "
                "policy",
                RuleWarning,
                stacklevel=5,
            )
        return p

    def sized(self, policy: Policy, value: object) -> Policy:
        """Return the policy, adapted to the number of items in the observation ``value``.

        This matters only if an observation has one row for each item, such as a candidate or a
        shop.
        """
        problem = policy.problem.sized_for(value)
        if problem is policy.problem:
            return policy
        if problem not in self._resized or self._resized[problem][0] is not policy:
            self._resized[problem] = policy, policy.on(problem)
        return self._resized[problem][1]

    def _drawn(self, policy: Policy, observations: Observations, deterministic: bool) -> Any:
        """Draw the index of an action for each observation."""
        index = policy.problem.spaces.observations
        actions = policy.problem.spaces.actions
        uniform = self.random.random
        large = isinstance(index, Index) and index.log_size > _LARGEST_CACHED_SPACE
        if large or isinstance(observations, RowBatch) or not policy.repeatable:
            table = self.distribution(policy, observations, deterministic)
            return actions.drawn(table, lambda count: np.array([uniform() for _ in range(count)]))
        if policy is not self._cached_policy or len(self._rows) * len(actions) > _CACHED:
            self._cached_policy = policy
            self._rows = {}
        cache = self._rows
        new = [each for each in observations if (each, deterministic) not in cache]
        if new:
            new = list(dict.fromkeys(new))
            rows = actions.prepared(self.distribution(policy, new, deterministic))
            cache.update({(each, deterministic): row for each, row in zip(new, rows, strict=True)})
        return [actions.draw(cache[each, deterministic], uniform) for each in observations]

    def _require_masks(self, policy: Policy, observations: Observations) -> None:
        problem = policy.problem
        if not (self.requires_masks and problem.masked) or isinstance(observations, RowBatch):
            return
        for row, (key, mask) in enumerate(observations):
            if mask is None and problem.lacks_mask(key):
                state = as_label(self.reader(policy).values(observations[row : row + 1])[0])
                raise missing_masks(f"the state {state!r:.100}", problem.mask_arguments)
