"""Asks the user's baseline what it would do, as seldom as possible."""

from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.regularizers.batched import Batched
from gpmd_agent.regularizers.tables import Absent, Axes, Naming
from gpmd_agent.scoring.actors import FunctionActor, PolicyActor, SB3Actor, actor_of, stacked
from gpmd_envs.numerics.arrays import Bools, Floats, Ints, State
from gpmd_envs.play.amounts import Amounts, ListedAmounts
from gpmd_envs.play.components import Components
from gpmd_envs.play.descriptions import same_values
from gpmd_envs.play.grids import nearest_levels
from gpmd_envs.play.windows import length_of, newest
from gpmd_envs.simulation.batches import Rows, Values, distinct_rows, each_array, select

# A function is asked again about this many observations. If no answer changes, it is taken not to
# draw at random, and its answers are kept.
_REPEATS = 32
# The most answers that are kept, and the most bytes of their observations.
_MOST_KEPT = 1_000_000
_MOST_BYTES = 1e8
# Stands for the baseline in an agent that was loaded without it.
ABSENT_BASELINE = Absent("the baseline, which this agent keeps to", "baseline=")


class Baseline:
    """Anything that ``evaluate`` takes as a policy, in the terms of one problem's ``spaces``."""

    def __init__(self, policy: object, spaces: Spaces) -> None:
        self.policy = policy
        self.spaces = spaces
        self._actor = actor_of(policy, None, "baseline")
        if self._actor.horizon:
            raise ValueError("a plan that depends on the step cannot be a baseline")
        own = self._actor.memory if isinstance(self._actor, PolicyActor) else 0
        if own and own != length_of(spaces.observations.space):
            raise ValueError(f"the baseline has a memory of {own}, so the agent needs the same")
        self._actor.enter(_axes(spaces))
        self._answers: dict[bytes, Any] = {}
        self._repeats = 0
        self._is_random = False
        self._is_mixed: bool | None = None

    def __getstate__(self) -> State:
        """For a worker."""
        return vars(self) | {"_answers": {}}

    def __call__(self, observations: Values, allowed: Bools) -> Floats:
        """(n, A) Its probabilities; or for amounts that are not listed, (n, d) of those."""
        actor = self._actor
        actions = self.spaces.actions
        if not (isinstance(actor, PolicyActor) and actor.memory):
            observations = newest(observations)
        if isinstance(actions, Amounts):
            return self._amounts(observations, allowed)
        if isinstance(actions, ListedAmounts) and not isinstance(actor, PolicyActor):
            distances = (self._amounts(observations, allowed)[:, None] - actions.listed) ** 2
            nearest = np.where(allowed, distances.sum(axis=2), np.inf).argmin(axis=1)
            return np.eye(len(actions))[nearest]
        if isinstance(actor, PolicyActor):
            return self._own_probabilities(actor, observations, allowed)
        if isinstance(actor, SB3Actor):
            columns = self._columns(actor.predict(observations, allowed))
            actor.refuse_memory("a baseline", "give a function of the observation")
        elif self._gives_probabilities(observations):
            return self._given_probabilities(observations)
        elif isinstance(self.policy, Batched):
            columns = self._columns(self.policy.of_batch(observations))
        else:
            columns = self._remembered(observations)
        p = np.zeros((len(allowed), len(actions)))
        np.put_along_axis(p, columns.reshape(len(p), -1), 1.0, axis=1)
        return p

    def _amounts(self, observations: Values, limits: Any) -> Floats:
        actor = self._actor
        if isinstance(actor, PolicyActor):
            answers = actor.act(observations, limits, 0)
        elif isinstance(actor, SB3Actor):
            answers = actor.predict(observations, None)
        else:
            assert isinstance(actor, FunctionActor)
            answers = actor.answers(observations)
        space = self.spaces.actions.space
        with suppress(TypeError, ValueError):
            amounts = np.array(answers, float).reshape(len(limits), len(space.low))
            if np.isfinite(amounts).all():
                return amounts
        raise ValueError(f"the baseline's action {answers[0]!r:.80} is not one of {space}")

    def _gives_probabilities(self, observations: Values) -> bool:
        """Its answer for the first observation settles that."""
        if self._is_mixed is None:
            assert isinstance(self._actor, FunctionActor)
            first = self._actor.answers(select(observations, np.arange(1)))
            self._repeats += 1  # That observation will be asked about again.
            self._is_mixed = self._actor.distributions(first) is not None
        return self._is_mixed

    def _given_probabilities(self, observations: Values) -> Floats:
        assert isinstance(self._actor, FunctionActor)
        answers = self._actor.answers(observations)
        actions, given = self._actor.distributions(answers) or (answers, np.eye(len(answers)))
        p = np.zeros((len(given), len(self.spaces.actions)))
        np.add.at(p.T, self._columns(list(actions)), given.T)
        return p

    def _own_probabilities(
        self, actor: PolicyActor, observations: Values, allowed: Bools
    ) -> Floats:
        reader = actor.reader
        own = reader.spaces.actions.space
        if own is not None and not same_values(own, self.spaces.actions.space):
            raise ValueError(
                f"the baseline acts in {own}, and this agent in {self.spaces.actions.space}"
            )
        masks = None if allowed.all() else allowed
        p = actor.distribution(reader.read_each(list(Rows(observations)), masks))
        if not reader.matching.same:
            p = reader.matching.in_source_columns(p)
        if p.shape != allowed.shape:
            raise ValueError(
                f"the baseline has {p.shape[1]:,} actions, and this agent {allowed.shape[1]:,}; "
                "give both the same action_levels"
            )
        return p

    def _remembered(self, observations: Values) -> Ints:
        assert isinstance(self._actor, FunctionActor)
        function = self._actor.function
        rows = Rows(observations)
        if self._is_random:
            return self._columns(list(map(function, rows)))
        keys = _keys(observations)
        answers = self._answers
        if len(answers) > min(_MOST_KEPT, _MOST_BYTES / len(keys[0])):
            answers.clear()
        places = dict(zip(keys, range(len(keys)), strict=True))
        new = [key for key in places if key not in answers]
        again = [key for key in places if key in answers][: _REPEATS - self._repeats]
        if new or again:
            found = self._columns([function(rows[places[key]]) for key in (*new, *again)]).tolist()
            self._repeats += len(again)
            self._is_random = found[len(new) :] != [answers[key] for key in again]
            answers.update(zip(new, found, strict=False))
        return np.array([answers[key] for key in keys])

    def _columns(self, chosen: Any) -> Ints:
        """The column of each action, or its column for each component. Floats go to the grid."""
        actions = self.spaces.actions
        space = actions.space
        try:
            if isinstance(space, gym.spaces.Discrete):
                return stacked(chosen, space) - space.start
            batch = stacked(chosen if isinstance(chosen, list) else list(Rows(chosen)), space)
        except ValueError as error:
            raise ValueError(str(error).replace("the policy's", "the baseline's")) from None
        batch = nearest_levels(space, batch)
        firsts, rows = distinct_rows(batch)
        find = actions.columns if isinstance(actions, Components) else actions.index
        return np.array(list(map(find, Rows(select(batch, firsts)))))[rows]


def _axes(spaces: Spaces) -> Axes | None:
    """As ``axes_of_env``, for an environment that may not be at hand."""
    if spaces.labels is not None:
        return Axes(*spaces.labels, naming=Naming.POSITIONS)
    space = spaces.actions.space
    if not isinstance(space, gym.spaces.Discrete):
        return None
    actions = range(int(space.start), int(space.start + space.n))
    return Axes((), actions, open=True, naming=Naming.VALUES)


def _keys(observations: Values) -> list[bytes]:
    """Floats count in single precision, as a replay buffer holds them."""
    parts: list[Any] = []

    def add(array: Any) -> None:
        array = array.astype(np.float32) if array.dtype.kind == "f" else array
        parts.append(np.ascontiguousarray(array).reshape(len(array), -1).view(np.uint8))

    each_array(add, observations)
    table = np.hstack(parts)
    return table.view(f"V{table.shape[1]}").ravel().tolist()
