"""The interface through which an environment, a simulator, a model or a log calls any policy."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent.policies.policy import Policy
from gpmd_agent.policies.predictor import Predictor
from gpmd_agent.policies.reader import Observations, Reader
from gpmd_agent.problems.criterion import Criterion
from gpmd_agent.regularizers.tables import Axes
from gpmd_envs.numerics.arrays import Array, Floats, Ints
from gpmd_envs.simulation.batches import StateBatch
from gpmd_envs.spaces.actions.base import Actions
from gpmd_envs.spaces.actions.kinds import played_actions
from gpmd_envs.spaces.batches import Values

# An observation and its action mask or limits, both as an environment gave them.
Seen = tuple[Any, Any]

NO_RAW_OBSERVATIONS = (
    "but a wrapper outside the source's VecNormalize would see the normalized observations; make "
    "VecNormalize the outermost wrapper"
)

# To find out whether a policy draws at random, the policy is called until it has given about this
# many answers. An action that it takes once in 200 calls is then detected with a probability of
# 99%.
_TEST_CALLS = 1000
# The probabilities of a policy that draws at random are estimated from about this many answers.
_SAMPLED_CALLS = 20_000


@dataclass(frozen=True)
class Stage:
    """Describes the environment, model or log (the *source*) that an actor is about to act in.

    Attributes:
        axes: The source's state and action labels, against which a policy's labels are matched, or
            None if the source has no labels.
        observation_space: The source's observation space, or None for a model or a log.
        action_space: The source's action space, or None for a model or a log.
        normalizers: The source's ``VecNormalize`` wrappers, for a policy that needs their
            statistics. Actors are given the raw observations.
        is_normalized: Whether the source can only give normalized observations.
    """

    axes: Axes | None
    observation_space: gym.Space | None = None
    action_space: gym.Space | None = None
    normalizers: Sequence[Any] = ()
    is_normalized: bool = False


class Query(ABC):
    """A batch of states in which a policy's action probabilities are needed, not only one draw.

    The states come from a *source*, which is an environment, a model or a log. A query provides its
    states in the form that each sort of actor takes. It converts the actor's answer to an array of
    probabilities, with a row for each state and a column for each of the source's actions.

    Attributes:
        observations: The states, in the form that a user's function takes.
        masks: (n, actions) The allowed actions in each state, or None if they are unknown.
        name: A description of the source, for error messages.
        remedy_for_memory: A query has no past steps, so a policy with a memory is refused. This is
            the advice at the end of that error message.
    """

    observations: Sequence[Any]
    masks: Array | None = None
    name: str
    remedy_for_memory: str

    @abstractmethod
    def batch(self) -> Values:
        """The states as Stable-Baselines3's ``predict`` takes them."""

    @abstractmethod
    def read(self, reader: Reader) -> Observations:
        """Return the states in the form that a ``Policy`` of this library takes."""

    @abstractmethod
    def rows_for(self, actions: Sequence[Any], whose: str) -> Floats:
        """Convert the ``actions`` that a user's function chose to one-hot probability vectors."""

    def rows_for_predicted(self, actions: Values, whose: str) -> Floats:
        """As ``rows_for``, for a batch of actions from Stable-Baselines3's ``predict``."""
        return self.rows_for(actions, whose)

    def rows_in(self, policy: Policy, reader: Reader) -> Floats | None:
        """Return the probabilities of one of our policies directly, if the query has a shortcut.

        With None, the actor reads the states and calls the policy as usual.
        """
        return None

    def rows_from(self, table: Floats, reader: Reader) -> Floats:
        """Convert a ``Policy``'s (n, actions) probabilities to this query's order of actions.

        The environment, model or log that the query comes from may number its actions differently
        from the policy.
        """
        return table if reader.matching.same else reader.matching.in_source_columns(table)


class Actor(ABC):
    """Adapts a policy to the observations, masks and actions of the place where it acts.

    That place is called the *source*, and is an environment, a model or a log.

    Args:
        role: The name of the user's argument, such as "policy" or "baseline", for error messages.

    Attributes:
        actions: Numbers and checks the actions of the source that the actor has entered, and
            defines the layout of their masks.
        predictor: The agent, solution, fit or tree, if the policy is one of ours.
        criterion: How the reward was summed when the policy was found, if it is one of ours.
        horizon: The number of decisions that the policy plans for, if it depends on the step.
        memory: The number of past steps that the policy sees.
        penalties: The penalty τh in each state of the latest decision, or None if it is unknown.
        draws_at_random: Whether ``distribution`` found that the same states get different answers,
            or None before ``distribution`` has tested that.
        takes_batches: Whether a large batch costs much less than a call for each state.
    """

    actions: Actions
    predictor: Predictor | None = None
    criterion: Criterion | None = None
    horizon: int | None = None
    memory = 0
    penalties: Floats | None = None
    draws_at_random: bool | None = None
    takes_batches = True

    def __init__(self, role: str = "policy") -> None:
        self.whose = f"the {role}'s"
        self._seed = 0
        self._rng: np.random.Generator | None = None

    def enter(self, stage: Stage) -> None:
        """Get ready to act on ``stage``, or raise ``ValueError`` if the policy cannot act there."""
        if stage.is_normalized:
            raise ValueError(f"{self.whose} observations must be raw, {NO_RAW_OBSERVATIONS}")
        if stage.action_space is not None:
            self.actions = played_actions(stage.action_space)

    def seed(self, seed: int) -> None:
        """Seed the actor's own generator. ``Player`` seeds the global random generators."""
        self._seed = seed
        self._rng = None

    @property
    def rng(self) -> np.random.Generator:
        """The actor's generator, whose stream differs from an environment's with the same seed."""
        if self._rng is None:
            self._rng = np.random.default_rng([self._seed, 1])
        return self._rng

    @abstractmethod
    def act(self, seen: Sequence[Seen], ages: Sequence[int]) -> list[Any]:
        """An action for each sub-environment of an environment.

        Args:
            seen: Each sub-environment's observation and mask.
            ages: The steps that each sub-environment has taken since its episode began.
        """

    @abstractmethod
    def act_on_batch(self, states: StateBatch, ages: Ints) -> Values:
        """As ``act``, for a simulator's arrays. The result is a batch in the space's own types."""

    def sample(self, query: Query, t: int = 0) -> Floats:
        """Call the policy once, and return its (n, actions) probabilities after ``t`` decisions.

        If the policy only returns an action that it drew at random, the state's row puts all
        probability on that action.
        """
        raise NotImplementedError

    def distribution(self, query: Query, t: int = 0) -> Floats:
        """(n, actions) The probability of each action in each state after ``t`` decisions.

        If the policy draws its action at random, the probabilities are the mean of many draws.
        """
        total = self.sample(query, t)
        if self.draws_at_random is None:
            again = (self.sample(query, t) for _ in range(max(_TEST_CALLS // len(total), 1)))
            self.draws_at_random = any(not np.array_equal(total, each) for each in again)
        calls = max(_SAMPLED_CALLS // len(total), 1) if self.draws_at_random else 0
        for _ in range(calls):
            total = total + self.sample(query, t)
        return total / (1 + calls)

    def _checked(self, actions: Sequence[Any], seen: Sequence[Seen]) -> list[Any]:
        check = self.actions.checked_one
        return [
            check(action, mask, observation, self.whose)
            for action, (observation, mask) in zip(actions, seen, strict=True)
        ]

    def _allowed(self, actions: Sequence[Any], seen: Sequence[Seen]) -> list[Any]:
        """Check that the actions are valid, and replace any action that its mask forbids."""
        masks = [mask for _, mask in seen]
        return list(map(self.actions.within_mask, self._checked(actions, seen), masks))

    def _allowed_batch(self, actions: Sequence[Any], states: StateBatch) -> Values:
        checked = self.actions.checked(actions, states.masks, states.values, self.whose)
        return self.actions.within_masks(checked, states.masks)


class ActorWrapper(Actor):
    """Passes everything on to another actor. A subclass changes what it needs to."""

    def __init__(self, inner: Actor) -> None:
        self.inner = inner
        self.whose = inner.whose
        self.predictor = inner.predictor
        self.criterion = inner.criterion
        self.horizon = inner.horizon
        self.memory = inner.memory

    def enter(self, stage: Stage) -> None:
        self.inner.enter(stage)
        if stage.action_space is not None:
            self.actions = self.inner.actions

    def seed(self, seed: int) -> None:
        self.inner.seed(seed)

    def act(self, seen: Sequence[Seen], ages: Sequence[int]) -> list[Any]:
        return self.inner.act(seen, ages)

    def act_on_batch(self, states: StateBatch, ages: Ints) -> Values:
        return self.inner.act_on_batch(states, ages)

    def sample(self, query: Query, t: int = 0) -> Floats:
        return self.inner.sample(query, t)

    def distribution(self, query: Query, t: int = 0) -> Floats:
        return self.inner.distribution(query, t)
