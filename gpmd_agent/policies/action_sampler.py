"""From the user's observations to the user's actions."""

from bisect import bisect
from collections.abc import Callable
from random import Random
from typing import Any
from warnings import warn

import numpy as np
from gymnasium.spaces import Discrete

from gpmd_agent.policies.policy import Policy, precisely
from gpmd_agent.problems.base import Distribution
from gpmd_agent.problems.rows import RowProblem
from gpmd_agent.problems.spaces import Spaces
from gpmd_envs.files.states import Columns
from gpmd_envs.numerics.arrays import Floats, cumulated
from gpmd_envs.play.adapters import Observation
from gpmd_envs.play.components import Components
from gpmd_envs.play.masks import MASK, batch_mask_bytes, mask_bytes, stacked_masks

_CACHED = 100_000  # Observations whose cumulative probabilities are kept.
_PIECE = 50_000  # Rows of a table at a time.


class ActionSampler:
    """Draws actions, with a random generator apart from the learning's."""

    def __init__(self, seed: int | None) -> None:
        self.random, self._warned = Random(seed), False
        self._policy: Any = None
        self._spaces: Any = None

    def act(self, policy: Policy, value: Any, greedy: bool, masks: Any) -> Any:
        """``value`` is one observation or a batch."""
        if policy is not self._policy or policy.problem.spaces is not self._spaces:
            self._set_policy(policy)
        if isinstance(policy.problem, RowProblem):
            columns, many = self._spaces.observations.columns(value)
            each = row_distributions(policy, columns, masks)
            table = cumulated(self._likeliest(each) if greedy else each.p)
            uniforms = np.array([self.random.random() for _ in table])
            numbers = (table <= uniforms[:, None]).sum(axis=1).tolist()
            return self._spaces.actions.stack(numbers) if many else self._action(numbers[0])
        batch = None if type(value) is int else self._spaces.observations.split(value)
        if isinstance(components := self._spaces.actions, Components):
            seen = (
                _each_observed(self._spaces, batch, masks)
                if batch
                else [_observed(self._spaces, value, masks)]
            )
            actions = self._by_component(policy.distributions(seen), greedy, components)
            return components.stack(actions) if batch else components.value(actions[0])
        if batch is None:
            observation = _observed(self._spaces, value, masks)
            sums = self._sums.get((observation, greedy)) or self._solved([observation], greedy)[0]
            return self._action(bisect(sums, self.random.random()))
        observations = _each_observed(self._spaces, batch, masks)
        cached: list[Any] = [self._sums.get((each, greedy)) for each in observations]
        rows = cached if all(cached) else self._solved(observations, greedy)
        return self._spaces.actions.stack([bisect(sums, self.random.random()) for sums in rows])

    def _set_policy(self, policy: Policy) -> None:
        self._policy, self._spaces = policy, policy.problem.spaces
        self._sums: dict[Any, list[float]] = {}
        actions = self._spaces.actions
        self._action: Callable[[int], Any] = actions.value
        if isinstance(space := actions.space, Discrete):  # NumPy's scalars, as SB3 gives.
            self._action = (space.start + np.arange(len(actions), dtype=space.dtype)).__getitem__

    def _solved(self, observations: list[Observation], greedy: bool) -> list[list[float]]:
        """The cumulative probabilities at each observation."""
        distinct, found = list(dict.fromkeys(observations)), {}
        for observation, each in zip(distinct, self._policy.distributions(distinct), strict=True):
            p = self._likeliest(each) if greedy else each.p
            found[observation, greedy] = cumulated(p).tolist()
        if len(self._sums) < _CACHED:
            self._sums.update(found)
        return [found[observation, greedy] for observation in observations]

    def _by_component(self, found: list[Distribution], greedy: bool, components: Components) -> Any:
        p, lower, upper = (
            components.padded(np.array([x[i] for x in found]), 0.0) for i in range(3)
        )
        p = self._likeliest(Distribution(p, lower, upper, "some components")) if greedy else p
        return components.drawn(components.joined(p), np.array([self.random.random() for _ in p]))

    def _likeliest(self, distribution: Distribution) -> Floats:
        """Always the likeliest action if the rules allow that, and otherwise the policy itself."""
        p, lower, upper, place = distribution
        if ((p := likeliest(p, lower, upper)).max(axis=-1) < 1).any() and not self._warned:
            self._warned = True
            warn(
                f"always taking the likeliest action would break a cap or a floor in {place}, so "
                "in such states predict(deterministic=True) samples from the policy",
                stacklevel=5,
            )
        return p


def likeliest(p: Floats, lower: Floats, upper: Floats) -> Floats:
    """In each row, all on the likeliest action, unless that would break a cap or a floor."""
    always = (np.arange(p.shape[-1]) == p.argmax(axis=-1)[..., None]).astype(float)
    return np.where(((lower <= always) & (always <= upper)).all(axis=-1, keepdims=True), always, p)


def probabilities(policy: Policy, value: Any, masks: Any) -> Floats:
    """(A,) for one observation, and (n, A) for a batch."""
    spaces = policy.problem.spaces
    if isinstance(policy.problem, RowProblem):
        columns, many = spaces.observations.columns(value)
        return row_distributions(policy, columns, masks).p[slice(None) if many else 0]
    if (batch := spaces.observations.split(value)) is None:
        return policy.distributions([_observed(spaces, value, masks)])[0].p.copy()
    return np.array([each.p for each in policy.distributions(_each_observed(spaces, batch, masks))])


def row_distributions(policy: Any, columns: Columns, masks: Any) -> Distribution:
    """Of a policy on a ``RowProblem``, with a row for each of a table's."""
    spaces = policy.problem.spaces
    count, parts = len(next(iter(columns.values()))), []
    flags = stacked_masks(batch_mask_bytes(masks, count, spaces.actions), len(spaces.actions))
    for rows in (slice(first, first + _PIECE) for first in range(0, count or 1, _PIECE)):
        some = {name: cells[rows] for name, cells in columns.items()}
        with precisely():
            batch = policy.problem.batch_of(some, None if flags is None else flags[rows])
            p = policy.solved(batch, policy.tolerance).policy
        parts.append((p, batch.oracle.lower, batch.oracle.upper))
    p, lower, upper = map(np.concatenate, zip(*parts, strict=True))
    return Distribution(p, lower, upper, "some rows")


def _observed(spaces: Spaces, value: Any, mask: Any) -> Observation:
    key = spaces.observations.key(value)
    return _with_own_mask(spaces, key, None if mask is None else mask_bytes(mask, spaces.actions))


def _with_own_mask(spaces: Spaces, key: Any, mask: bytes | None) -> Observation:
    if mask is None and spaces.show_mask:
        return key, mask_bytes(spaces.observations.value_of(key)[MASK], spaces.actions)
    return key, mask


def _each_observed(spaces: Spaces, batch: list[Any], masks: Any) -> list[Observation]:
    each = batch_mask_bytes(masks, len(batch), spaces.actions)
    keys = map(spaces.observations.key, batch)
    return [_with_own_mask(spaces, *pair) for pair in zip(keys, each, strict=True)]
