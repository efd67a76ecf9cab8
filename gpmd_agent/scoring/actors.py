"""One interface to our policies, Stable-Baselines3's models and plain functions."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from gpmd_agent.planning.solution import Solution
from gpmd_agent.policies.action_sampler import ActionSampler, likeliest
from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.policies.predictor import Predictor
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.sampling.branching import distinct, drawn
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.play.components import Components
from gpmd_envs.play.descriptions import same_values
from gpmd_envs.simulation.batches import Rows, States, select


class Actor:
    """A function of one observation. Subclasses have quicker or richer ways.

    Attributes:
        horizon: The decisions that a plan is for, if it depends on the step.
    """

    horizon: int | None = None

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function

    @contextmanager
    def acting(self) -> Iterator[None]:
        yield

    def seed(self, seed: int) -> None:
        """Seed its own draws. The global generators are seeded for it."""

    def act(self, observation: Any, mask: Any, t: int) -> Any:
        return self.function(observation)

    def act_on_batch(self, states: States, env: gym.Env, t: int, uniforms: Floats) -> Any:
        """A batch of actions for ``env``. ``uniforms`` are common random numbers to draw by."""
        masks: Any = [None] * len(states) if states.masks is None else states.masks
        actions = [self.act(*each, t) for each in zip(Rows(states.values), masks, strict=True)]
        return stacked(actions, env.action_space)


class Ours(Actor):
    def __init__(self, policy: Predictor, deterministic: bool) -> None:
        self.policy, self.deterministic = policy, deterministic
        self._compared: tuple[Any, bool, bool] = None, False, False
        if isinstance(policy, Solution) and policy.policy.ndim == 3:
            self.horizon = len(policy.policy)

    @contextmanager
    def acting(self) -> Iterator[None]:
        """The draws of the user's own calls of ``predict`` stay as they would have been."""
        own, vars(self.policy)["_action_sampler"] = self.policy._action_sampler, ActionSampler(0)
        try:
            yield
        finally:
            vars(self.policy)["_action_sampler"] = own

    def seed(self, seed: int) -> None:
        self.policy.set_random_seed(seed)

    def act(self, observation: Any, mask: Any, t: int) -> Any:
        return self.policy.predict(
            observation, deterministic=self.deterministic, action_masks=mask, **self.at(t)
        )[0]

    def at(self, t: int) -> dict[str, Any]:
        return {} if self.horizon is None else {"t": min(t, self.horizon - 1)}

    def act_on_batch(self, states: States, env: gym.Env, t: int, uniforms: Floats) -> Any:
        policy = self.policy._current_policy()
        spaces = policy.problem.spaces
        if env is not self._compared[0]:
            self._compared = env, *_same_spaces(spaces, env)
        _, same_states, same_actions = self._compared
        if not same_actions:
            return super().act_on_batch(states, env, t, uniforms)
        if isinstance(spaces.actions, Components):
            seen, masks = list(Rows(states.values)), states.masks
            return self.policy.predict(seen, deterministic=self.deterministic, action_masks=masks)[
                0
            ]
        if isinstance(policy, OraclePolicy) and same_states:
            some, rows = distinct(states)
            batch = policy.problem.batch_of_values(some.values, some.masks)
            p, lower, upper = policy.at(batch).policy, batch.oracle.lower, batch.oracle.upper
            p = likeliest(p, lower, upper) if self.deterministic else p
        elif self.deterministic:
            return super().act_on_batch(states, env, t, uniforms)
        else:
            some, rows = distinct(states)
            p = self.policy.action_probabilities(list(Rows(some.values)), some.masks, **self.at(t))
        return select(spaces.actions.stack(range(p.shape[1])), drawn(p, rows, uniforms))


class Model(Actor):
    """Anything with Stable-Baselines3's ``predict``."""

    def __init__(self, model: Any, deterministic: bool) -> None:
        self.model, self.deterministic = model, deterministic
        self._masked = "action_masks" in inspect.signature(model.predict).parameters
        self._state: Any = None  # Of a recurrent policy.

    def act(self, observation: Any, mask: Any, t: int) -> Any:
        memory = {"state": self._state} if t and self._state is not None else {}
        action, self._state = self._predict(observation, mask, **memory)
        return action[()] if isinstance(action, np.ndarray) else action

    def act_on_batch(self, states: States, env: gym.Env, t: int, uniforms: Floats) -> Any:
        actions, state = self._predict(states.values, states.masks)
        if state is not None:
            raise ValueError("a recurrent model cannot act on a Simulator's batches; wrap that")
        return actions

    def _predict(self, observation: Any, mask: Any, **more: Any) -> Any:
        more |= {"action_masks": mask} if self._masked and mask is not None else {}
        return self.model.predict(observation, deterministic=self.deterministic, **more)


def actor_of(policy: Any, deterministic: bool | None, role: str) -> Actor:
    if isinstance(policy, Actor):
        return policy
    if isinstance(policy, Predictor):
        return Ours(policy, bool(deterministic))
    if hasattr(policy, "predict"):
        return Model(policy, deterministic is not False)
    if callable(policy):
        return Actor(policy)
    raise TypeError(
        f"{role} must be one of our policies, a Stable-Baselines3 model, or a function from an "
        f"observation to an action; got {policy!r:.80}"
    )


def stacked(actions: list[Any], space: Any) -> Any:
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
    states, actions, shown = own.observations.space, own.actions.space, env.observation_space
    boxes = all(isinstance(x, gym.spaces.Box) for x in (states, shown))
    return (
        states is not None
        and (states.shape == shown.shape if boxes else same_values(states, shown)),
        actions is not None and same_values(actions, env.action_space),
    )
