"""From the user's observations to the user's actions."""

from bisect import bisect
from random import Random
from typing import Any
from warnings import warn

import numpy as np
from gymnasium.spaces import Discrete

from gpmd_agent.policies.amounts import NO_PROBABILITIES, AmountPolicy
from gpmd_agent.policies.memory import state_after, windows_for
from gpmd_agent.policies.policy import Policy
from gpmd_agent.policies.reader import Observations, Reader
from gpmd_agent.problems.amounts import QuantityProblem
from gpmd_agent.problems.base import Distribution
from gpmd_agent.problems.candidates import CandidateProblem
from gpmd_agent.problems.rows import RowBatch
from gpmd_agent.regularizers.tables import Axes
from gpmd_envs.files.canonical import as_label
from gpmd_envs.numerics.arrays import Floats, Ints, cumulated
from gpmd_envs.play.adapters import Observation
from gpmd_envs.play.components import Components
from gpmd_envs.play.masks import MASK
from gpmd_envs.play.spaces import Index
from gpmd_envs.play.windows import first_of, is_window

# The most observations whose cumulative probabilities are kept.
_CACHED = 100_000
# The logarithm of the size of the largest space whose observations are kept. Those of a larger one,
# such as images or floats, take much memory and hardly ever come twice.
_LARGEST_CACHED_SPACE = 100.0


class ActionSampler:
    """Draws actions, with a random generator apart from the learning's.

    Args:
        seed: Of that generator.
        source: As for a ``Reader``. Actions are then given in the source's terms too.
    """

    def __init__(self, seed: int | None, source: Axes | None = None) -> None:
        self.random = Random(seed)
        self.source = source
        self._warned_of_caps = False
        self._warned_of_masks = False
        self._reader: Reader | None = None
        self._cached_policy: Policy | None = None
        self._resized: dict[int, tuple[Policy, Policy]] = {}
        self._sums: dict[tuple[Observation, bool], list[float]] = {}

    def reader(self, policy: Policy) -> Reader:
        """The one for the policy's spaces and the source."""
        if self._reader is None or self._reader.spaces is not policy.problem.spaces:
            self._reader = Reader(policy.problem.spaces, self.source)
        return self._reader

    def act_from(
        self,
        state: Any,
        episode_start: Any,
        policy: Policy,
        value: object,
        deterministic: bool,
        masks: object,
    ) -> tuple[Any, Any]:
        """As ``act``, with the policy's memory before and after. That is None if it has none."""
        spaces = policy.problem.spaces
        if not is_window(spaces.observations.space) or is_window(value):
            return self.act(policy, value, deterministic, masks), None
        space = spaces.observations.space
        batch, many = windows_for(space, value, state, episode_start)
        masks = _shown_masks(value) if masks is None else masks
        actions = self.act(policy, batch if many else first_of(space, batch), deterministic, masks)
        return actions, state_after(space, batch, actions)

    def act(self, policy: Policy, value: object, deterministic: bool, masks: object) -> Any:
        """An action for one observation, or a batch of actions for a batch."""
        policy = self._sized(policy, value)
        reader = self.reader(policy)
        if masks is None and isinstance(policy.problem, QuantityProblem):
            masks = policy.problem.limits_if_none_are_given()
        observations, many = reader.read(value, masks)
        actions = reader.spaces.actions
        if isinstance(policy, AmountPolicy):
            amounts = actions.stack(policy.amounts(observations))
            return amounts if many else amounts[0]
        numbers = self._drawn(policy, observations, deterministic)
        if not reader.matching.same:
            matched = np.array(list(map(reader.matching.action, numbers)))
            return matched if many else matched[0]
        if many:
            return actions.stack(numbers)
        if isinstance(actions.space, Discrete):  # A NumPy scalar, as Stable-Baselines3 gives.
            return actions.space.start + actions.space.dtype.type(numbers[0])
        return actions.value(numbers[0])

    def probabilities(
        self, policy: Policy, value: object, masks: object, state: Any = None
    ) -> Floats:
        """(A,) for one observation, and (n, A) for a batch, by the policy's own actions."""
        if isinstance(policy.problem, QuantityProblem):
            raise ValueError(NO_PROBABILITIES)
        space = policy.problem.spaces.observations.space
        if is_window(space) and not is_window(value):
            masks = _shown_masks(value) if masks is None else masks
            batch, many = windows_for(space, value, state, None)
            value = batch if many else first_of(space, batch)
        policy = self._sized(policy, value)
        observations, many = self.reader(policy).read(value, masks)
        p = self.distribution(policy, observations, deterministic=False)
        return p if many else p[0]

    def distribution(
        self, policy: Policy, observations: Observations, deterministic: bool
    ) -> Floats:
        """(n, A) The probabilities that ``act`` draws by."""
        self._warn_of_missing_masks(policy, observations)
        found = policy.distribution(observations)
        if not deterministic:
            return found.p
        actions = policy.problem.spaces.actions
        if isinstance(actions, Components):
            by_component = Distribution(*(actions.padded(table, 0.0) for table in found))
            p = actions.joined(likeliest(by_component))
        else:
            p = likeliest(found)
        sampled = ((p > 0) & (p < 1)).any(axis=1)
        if sampled.any() and not self._warned_of_caps:
            self._warned_of_caps = True
            row = int(sampled.argmax())
            state = as_label(self.reader(policy).values(observations[row : row + 1])[0])
            warn(
                f"always taking the likeliest action would break a cap or a floor in state "
                f"{state!r:.100}, so in such states predict(deterministic=True) samples from the "
                "policy",
                stacklevel=5,
            )
        return p

    def _sized(self, policy: Policy, value: object) -> Policy:
        """A policy on candidates, for as many rows as ``value`` has."""
        if not isinstance(policy.problem, CandidateProblem):
            return policy
        rows = policy.problem.rows_in(value)
        if rows == len(policy.problem.axes.actions):
            return policy
        if rows not in self._resized or self._resized[rows][0] is not policy:
            self._resized[rows] = policy, policy.on(policy.problem.with_rows(rows))
        return self._resized[rows][1]

    def _drawn(
        self, policy: Policy, observations: Observations, deterministic: bool
    ) -> list[int] | Ints:
        """The column of each action, or its column for each component."""
        index = policy.problem.spaces.observations
        actions = policy.problem.spaces.actions
        uniform = self.random.random
        if isinstance(actions, Components):
            p = self.distribution(policy, observations, deterministic)
            return actions.drawn(
                p, np.array([uniform() for _ in range(len(p) * len(actions.sizes))])
            )
        large = isinstance(index, Index) and index.log_size > _LARGEST_CACHED_SPACE
        if large or isinstance(observations, RowBatch):
            sums = cumulated(self.distribution(policy, observations, deterministic))
            uniforms = np.array([uniform() for _ in sums])
            return (sums <= uniforms[:, None]).sum(axis=1).tolist()
        if policy is not self._cached_policy or len(self._sums) > _CACHED:
            self._cached_policy = policy
            self._sums = {}
        cache = self._sums
        new = [each for each in observations if (each, deterministic) not in cache]
        if new:
            new = list(dict.fromkeys(new))
            rows = cumulated(self.distribution(policy, new, deterministic)).tolist()
            cache.update({(each, deterministic): row for each, row in zip(new, rows, strict=True)})
        return [bisect(cache[each, deterministic], uniform()) for each in observations]

    def _warn_of_missing_masks(self, policy: Policy, observations: Observations) -> None:
        if self._warned_of_masks or isinstance(observations, RowBatch):
            return
        if any(mask is None and policy.problem.lacks_mask(key) for key, mask in observations):
            self._warned_of_masks = True
            warn(
                "this policy was found under action masks, and does not know the mask of this "
                "observation, so it may pick a masked action; pass action_masks=",
                stacklevel=6,
            )


def _shown_masks(observation: object) -> object:
    return observation.get(MASK) if isinstance(observation, dict) else None


def likeliest(distribution: Distribution) -> Floats:
    """In each row, all on the likeliest action, unless that would break a cap or a floor."""
    p, lower, upper = distribution
    always = (np.arange(p.shape[-1]) == p.argmax(axis=-1)[..., None]).astype(float)
    allowed = ((lower <= always) & (always <= upper)).all(axis=-1, keepdims=True)
    return np.where(allowed, always, p)
