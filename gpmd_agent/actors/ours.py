"""Our own policies as actors."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import gymnasium as gym

from gpmd_agent.actors.base import Actor, Query, Seen, Stage
from gpmd_agent.policies.action_sampler import ActionSampler
from gpmd_agent.policies.policy import Policy
from gpmd_agent.policies.predictor import Predictor
from gpmd_agent.policies.reader import Reader
from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.play.windows import length_of, newest
from gpmd_envs.simulation.batches import StateBatch, distinct
from gpmd_envs.spaces.actions.base import Use
from gpmd_envs.spaces.actions.kinds import learned_actions
from gpmd_envs.spaces.batches import Rows, Values, listed
from gpmd_envs.spaces.descriptions import same_values

# The size of the cache in which ``LearnerActor`` keeps the policy's action distributions.
_CACHED = 4096


class PolicyActor(Actor):
    """Chooses actions with a policy of this package, so that the policy can be evaluated.

    The policy is an agent, a tree, or the result of ``solve`` or ``fit``. It can act in any
    environment, model or log whose state and action labels match its own.

    The actor has its own random generator, so it does not affect the draws of the user's calls of
    ``predict``.
    """

    predictor: Predictor

    def __init__(
        self, predictor: Predictor, deterministic: bool = False, role: str = "policy"
    ) -> None:
        super().__init__(role)
        self.predictor = predictor
        self.deterministic = predictor._may_be_greedy(deterministic)
        self.criterion = predictor._criterion
        self.horizon = predictor._horizon
        self.spaces = self.policy().problem.spaces
        self.memory = length_of(self.spaces.observations.space)
        self._sampler = ActionSampler(0)
        self._has_own_spaces = False

    @property
    def reader(self) -> Reader:
        """Converts observations of the current environment, model or log to the policy's form."""
        return self._sampler.reader(self.policy())

    def policy(self, t: int = 0) -> Policy:
        """Return the policy after ``t`` decisions. Past a horizon, the last policy is used."""
        return self.predictor._policy_at(self.horizon and min(t, self.horizon - 1))

    def enter(self, stage: Stage) -> None:
        super().enter(stage)
        self.spaces.require_window_order(stage.axes)
        if stage.axes is not None:
            self.spaces.actions.require(Use.LISTED_SOURCE)
        if stage.axes is not self._sampler.source:
            self._sampler = ActionSampler(0, stage.axes)
        self._sampler.requires_masks = stage.action_space is None
        spaces = self._sampler.sized(self.policy(), stage.observation_space).problem.spaces
        own, space = spaces.actions.space, stage.action_space
        self._has_own_spaces = False
        if own is not None and space is not None and same_values(own, space):
            # The environment's actions are given the same indices as in the policy. This matters if
            # the policy discretized a continuous action space, because an action mask has one entry
            # for each point of the policy's grid.
            self.actions = learned_actions(space, like=own)
            self._has_own_spaces = self.reader.matching.same and _same_observations(
                spaces.observations.space, stage.observation_space
            )

    def seed(self, seed: int) -> None:
        super().seed(seed)
        self._sampler.random.seed(f"actions {seed}")

    def act(self, seen: Sequence[Seen], ages: Sequence[int]) -> list[Any]:
        actions = [
            self._sampler.act(self.policy(age), observation, self.deterministic, mask)
            for (observation, mask), age in zip(seen, ages, strict=True)
        ]
        return self._checked(actions, seen)

    def act_on_batch(self, states: StateBatch, ages: Ints) -> Values:
        sampler = self._sampler
        policy = sampler.sized(self.policy(int(ages.max())), states.values)
        actions = policy.problem.spaces.actions
        some, rows = distinct(states) if policy.repeatable else (states, None)
        knows_masks = some.masks is not None or not (self.spaces.masks or self.spaces.show_mask)
        if self._has_own_spaces and knows_masks:
            # The simulator has already validated its observations and masks, and its spaces are the
            # policy's own. So the arrays go to the policy without conversion.
            found = policy.played_on_arrays(some.values, some.masks).distribution
            table = actions.likeliest(*found)[0] if self.deterministic else found.p
            return actions.stack(actions.drawn(table, self.rng.random, rows))
        masks = self.actions.unambiguous_masks(some.masks)
        observations = sampler.reader(policy).read_each(list(Rows(some.values)), masks)
        table = sampler.distribution(policy, observations, self.deterministic)
        values = sampler.values_of(policy, actions.drawn(table, self.rng.random, rows))
        return self.actions.checked(listed(values), states.masks, states.values, self.whose)

    def sample(self, query: Query, t: int = 0) -> Floats:
        rows = None if self.deterministic else query.rows_in(self.policy(t), self.reader)
        if rows is not None:
            return rows
        observations = query.read(self.reader)
        table = self._sampler.distribution(self.policy(t), observations, self.deterministic)
        return query.rows_from(table, self.reader)

    def distribution(self, query: Query, t: int = 0) -> Floats:
        if self.policy(t).repeatable:
            return self.sample(query, t)
        return super().distribution(query, t)


class LearnerActor(Actor):
    """Chooses actions with a policy that is being trained, in its training environment.

    State and action labels need no matching, because the policy was learned in the same spaces. A
    state with no mask allows every action. The actor also reports the policy's regularization
    penalty, weighted by ``tau``.
    """

    def __init__(self, policy: Policy, tau: float) -> None:
        super().__init__()
        self.policy = policy
        self.tau = tau
        self.actions = policy.problem.spaces.actions
        self._played = lru_cache(_CACHED if policy.repeatable else 0)(policy.played)

    def enter(self, stage: Stage) -> None:
        """Do nothing. The policy already has the spaces of the environment that it will act in."""

    def act(self, seen: Sequence[Seen], ages: Sequence[int]) -> list[Any]:
        key = self.policy.problem.spaces.observations.key
        actions = self.actions
        played = self._played(
            tuple(
                (key(value), None if mask is None else actions.mask_bytes(mask))
                for value, mask in seen
            )
        )
        self.penalties = self.tau * played.penalty
        return list(map(actions.value, actions.drawn(played.distribution.p, self.rng.random)))

    def act_on_batch(self, states: StateBatch, ages: Ints) -> Values:
        some, rows = distinct(states) if self.policy.repeatable else (states, None)
        played = self.policy.played_on_arrays(some.values, some.masks)
        self.penalties = self.tau * (played.penalty if rows is None else played.penalty[rows])
        return self.actions.stack(self.actions.drawn(played.distribution.p, self.rng.random, rows))


def _same_observations(own: gym.Space | None, shown: gym.Space | None) -> bool:
    """Whether a policy for the space ``own`` can take observations from ``shown`` unchecked.

    Two ``Box`` spaces only need the same shape, because a network ignores their bounds.
    """
    own, shown = newest(own), newest(shown)
    if own is None or shown is None:
        return False
    if isinstance(own, gym.spaces.Box) and isinstance(shown, gym.spaces.Box):
        return own.shape == shown.shape
    return same_values(own, shown)
