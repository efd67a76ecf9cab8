"""One interface to our policies, Stable-Baselines3's models and plain functions."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from gpmd_agent.policies.action_sampler import ActionSampler, likeliest
from gpmd_agent.policies.amounts import AmountPolicy
from gpmd_agent.policies.memory import state_after, windows_for
from gpmd_agent.policies.policy import OraclePolicy, Policy
from gpmd_agent.policies.predictor import Predictor
from gpmd_agent.policies.reader import Observations, Reader
from gpmd_agent.problems.base import Distribution
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.regularizers.batched import Batched
from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.scoring.distributions import read_distributions
from gpmd_envs.numerics.arrays import Bools, Floats
from gpmd_envs.play.amounts import Amounts
from gpmd_envs.play.candidates import Candidates
from gpmd_envs.play.components import Components, action_index
from gpmd_envs.play.descriptions import same_values
from gpmd_envs.play.quantities import Quantities
from gpmd_envs.play.spaces import Index
from gpmd_envs.play.windows import is_window, length_of, newest
from gpmd_envs.simulation.batches import Rows, StateBatch, Values, distinct, drawn, select


class Actor(ABC):
    """A policy as a source asks it: in the source's own observations, masks and actions.

    Attributes:
        horizon: The decisions that a plan is for, if it depends on the step.
    """

    horizon: int | None = None

    def enter(self, source: Axes | None) -> None:  # noqa: B027
        """Get ready to act in a source with these axes, or with none that could be matched."""

    def seed(self, seed: int) -> None:  # noqa: B027
        """Seed its own draws. The global generators are seeded for it."""

    def forget(self, rows: Bools) -> None:  # noqa: B027
        """In these rows of its batches, the next observation begins an episode."""

    def own_actions(self, space: gym.Space) -> Index | None:
        """Its own numbering of the actions in ``space``, with its grid, if it has one."""
        return None

    def refuse_memory(self, source: str, remedy: str) -> None:  # noqa: B027
        """Raise if it has shown that it keeps a memory, which ``source`` cannot give it."""

    @abstractmethod
    def act(self, observation: Any, mask: object, t: int) -> Any:
        """The action after ``t`` steps of an episode."""

    def act_on_batch(self, states: StateBatch, env: gym.Env, t: int, uniforms: Floats) -> Values:
        """A batch of actions for ``env``. ``uniforms`` are common random numbers to draw by."""
        masks: Any = [None] * len(states) if states.masks is None else states.masks
        actions = [self.act(*each, t) for each in zip(Rows(states.values), masks, strict=True)]
        return stacked(actions, env.action_space)


class FunctionActor(Actor):
    """A function from one observation to an action, or to a probability for each action."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function
        self._source: Axes | None = None
        self._rng = np.random.default_rng(0)

    def enter(self, source: Axes | None) -> None:
        self._source = source

    def seed(self, seed: int) -> None:
        self._rng = np.random.default_rng([seed, 1])

    def distributions(self, answers: Sequence[Any]) -> tuple[Sequence[Any], Floats] | None:
        """Some actions and their (n, actions) probabilities, unless each answer is an action."""
        return None if self._source is None else read_distributions(answers, self._source)

    def act(self, observation: object, mask: object, t: int) -> Any:
        return self._drawn([self.function(observation)], None)[0]

    def act_on_batch(self, states: StateBatch, env: gym.Env, t: int, uniforms: Floats) -> Values:
        answers = self.answers(states.values)
        if isinstance(env.action_space, Quantities):  # The source checks them against the limits.
            return answers
        return stacked(self._drawn(answers, uniforms), env.action_space)

    def answers(self, observations: Values) -> Any:
        """What the function says of each observation in a batch."""
        if not isinstance(self.function, Batched):
            return list(map(self.function, Rows(observations)))
        answers = self.function.of_batch(observations)
        return answers if isinstance(answers, np.ndarray) else list(Rows(answers))

    def _drawn(self, answers: Any, uniforms: Floats | None) -> Any:
        mixed = self.distributions(answers)
        if mixed is None:
            return answers
        actions, p = mixed
        uniforms = self._rng.random(len(p)) if uniforms is None else uniforms
        return [actions[column] for column in drawn(p, np.arange(len(p)), uniforms)]


class PolicyActor(Actor):
    """One of our policies. It has draws of its own, so the user's ``predict`` is left as it was."""

    def __init__(self, predictor: Predictor, deterministic: bool = False) -> None:
        self.predictor = predictor
        self.decides_amounts = isinstance(getattr(predictor, "action_space", None), Quantities)
        self.deterministic = deterministic or self.decides_amounts
        self.horizon = predictor._horizon
        self._sampler = ActionSampler(0)
        self._state: Any = None  # Of its memory.
        self._starts: Bools | None = None
        self._compared: tuple[gym.Env | None, bool, bool] = None, False, False

    @cached_property
    def memory(self) -> int:
        """The past steps that it sees."""
        return length_of(self.policy().problem.spaces.observations.space)

    @property
    def reader(self) -> Reader:
        """For the source that it has entered."""
        return self._sampler.reader(self.policy())

    def policy(self, t: int = 0) -> Policy:
        """After ``t`` decisions. A plan goes on as at its last step."""
        return self.predictor._policy_at(self.horizon and min(t, self.horizon - 1))

    def distribution(self, observations: Observations, t: int = 0) -> Floats:
        """(n, A) by the policy's own actions, at observations that ``reader`` has read."""
        return self._sampler.distribution(self.policy(t), observations, self.deterministic)

    def enter(self, source: Axes | None) -> None:
        if self.decides_amounts and source is not None:
            raise ValueError(
                "a policy for Quantities can only be played where the actions are Quantities, and "
                "not in a model or a log; evaluate it in a Simulator or an environment"
            )
        if source is not self._sampler.source:
            self._sampler = ActionSampler(0, source)

    def seed(self, seed: int) -> None:
        """The global generator has ``seed`` itself, and an environment may draw from that."""
        self._sampler.random.seed(f"actions {seed}")

    def refuse_memory(self, source: str, remedy: str) -> None:
        if self.memory:
            raise ValueError(f"a policy's memory cannot be kept in {source}; {remedy}")

    def own_actions(self, space: gym.Space) -> Index | None:
        own = self.policy().problem.spaces.actions.space
        return (
            action_index(space, like=own) if own is not None and same_values(own, space) else None
        )

    def act(self, observation: Any, mask: object, t: int) -> Any:
        action, self._state = self._sampler.act_from(
            self._state if t else None, None, self.policy(t), observation, self.deterministic, mask
        )
        return action

    def forget(self, rows: Bools) -> None:
        self._starts = rows

    def act_on_batch(self, states: StateBatch, env: gym.Env, t: int, uniforms: Floats) -> Values:
        if not self.memory or is_window(states.values):
            return self._on_batch(states, env, t, uniforms)
        space = self.policy().problem.spaces.observations.space
        batch, _ = windows_for(space, states.values, self._state if t else None, self._starts)
        actions = self._on_batch(StateBatch(batch, states.masks), env, t, uniforms)
        self._state = state_after(space, batch, actions)
        self._starts = None
        return actions

    def _on_batch(self, states: StateBatch, env: gym.Env, t: int, uniforms: Floats) -> Values:
        policy = self.policy(t)
        spaces = policy.problem.spaces
        if env is not self._compared[0]:
            self._compared = env, *_same_spaces(spaces, env)
        _, same_states, same_actions = self._compared
        if isinstance(env.action_space, Candidates) and not same_actions:
            return self._sampler.act(policy, states.values, self.deterministic, states.masks)
        if not same_actions:
            return super().act_on_batch(states, env, t, uniforms)
        if isinstance(policy, AmountPolicy) and same_states:
            return policy.at(policy.problem.batch_of_values(states.values, states.masks)).policy
        if isinstance(spaces.actions, Components | Amounts):
            seen = list(Rows(states.values))
            return self._sampler.act(policy, seen, self.deterministic, states.masks)
        some, rows = distinct(states)
        masks_known = states.masks is not None or not (spaces.masks or spaces.show_mask)
        if isinstance(policy, OraclePolicy) and same_states and masks_known:
            # The simulator has checked its arrays, so they can skip the reader.
            batch = policy.problem.batch_of_values(some.values, some.masks)
            p = policy.at(batch).policy
            if self.deterministic:
                p = likeliest(Distribution(p, batch.oracle.lower, batch.oracle.upper))
        else:
            p = self.distribution(self.reader.read_each(list(Rows(some.values)), some.masks), t)
        return select(spaces.actions.stack(range(p.shape[1])), drawn(p, rows, uniforms))


class SB3Actor(Actor):
    """Anything with Stable-Baselines3's ``predict``.

    A recurrent model keeps its memory for an episode. One that was trained under ``VecNormalize``
    gets observations that its statistics have normalized, unless the source does that itself.
    """

    def __init__(self, model: Any, deterministic: bool, source_normalizes: bool = False) -> None:
        self.model = model
        self.deterministic = deterministic
        self._takes_masks = "action_masks" in inspect.signature(model.predict).parameters
        self._memory: Any = None
        self._normalizer = None
        if not source_normalizes and hasattr(model, "get_vec_normalize_env"):
            self._normalizer = model.get_vec_normalize_env()

    def refuse_memory(self, source: str, remedy: str) -> None:
        if self._memory is not None:
            raise ValueError(f"a recurrent model's memory cannot be kept in {source}; {remedy}")

    def act(self, observation: Any, mask: object, t: int) -> Any:
        memory = {"state": self._memory} if t and self._memory is not None else {}
        action = self.predict(observation, mask, **memory)
        return action[()] if isinstance(action, np.ndarray) else action

    def act_on_batch(self, states: StateBatch, env: gym.Env, t: int, uniforms: Floats) -> Values:
        actions = self.predict(states.values, states.masks)
        self.refuse_memory("a Simulator's batches", "wrap that in a gymnasium.Wrapper of your own")
        return actions

    def predict(self, observation: object, mask: object, **more: Any) -> Any:
        """The action at one observation, or those at a batch."""
        if self._takes_masks and mask is not None:
            more["action_masks"] = mask
        if self._normalizer is not None:
            observation = self._normalizer.normalize_obs(observation)
        actions, self._memory = self.model.predict(
            observation, deterministic=self.deterministic, **more
        )
        return actions


def actor_of(
    policy: object, deterministic: bool | None, role: str, source_normalizes: bool = False
) -> Actor:
    """``role`` is the name of the user's argument, and the last one as for ``SB3Actor``."""
    if isinstance(policy, Actor):
        return policy
    if isinstance(policy, Predictor):
        return PolicyActor(policy, bool(deterministic))
    if hasattr(policy, "predict"):
        return SB3Actor(policy, deterministic is not False, source_normalizes)
    if callable(policy):
        return FunctionActor(policy)
    raise TypeError(
        f"{role} must be one of our policies, a Stable-Baselines3 model, or a function from an "
        f"observation to an action; got {policy!r:.80}"
    )


def stacked(actions: Any, space: Any) -> Any:
    """A batch of ``actions``, which must be in ``space``."""
    if isinstance(space, gym.spaces.Discrete):
        array = np.array(
            [np.ravel(each)[0] for each in actions] if np.ndim(actions[0]) else actions
        )
        fits = array.dtype.kind in "biuf" and np.isin(array - space.start, range(space.n)).all()
        if fits:
            return array.astype(space.dtype)
    actions = [fitted(action, space) for action in actions]
    empty: Any = create_empty_array(space, len(actions))
    return concatenate(space, actions, empty)


def fitted(action: Any, space: Any) -> Any:
    """``action`` in the types of ``space``. Refuses one that is not in it."""
    try:
        if isinstance(space, gym.spaces.Discrete):
            number = action if type(action) is int else np.asarray(action).item()
            if number == int(number) and space.start <= number < space.start + space.n:
                return int(number)
        elif space.shape is None:
            if action in space:
                return action
        else:
            value = np.reshape(action, space.shape).astype(space.dtype)
            exact = value.dtype.kind == "f" or np.array_equal(value.ravel(), np.ravel(action))
            if exact and value in space:
                return value
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"the policy's action {action!r:.80} is not in the action space, {space}")


def _same_spaces(own: Spaces, env: gym.Env) -> tuple[bool, bool]:
    """For observations, and for actions. Other observations go through ``predict``'s checks."""
    states = newest(own.observations.space)
    actions = own.actions.space
    shown = newest(env.observation_space)
    boxes = all(isinstance(x, gym.spaces.Box) for x in (states, shown))
    return (
        states is not None
        and (states.shape == shown.shape if boxes else same_values(states, shown)),
        actions is not None and same_values(actions, env.action_space),
    )
