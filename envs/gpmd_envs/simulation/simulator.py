"""``Simulator``: a Gymnasium environment made from functions on batches of states."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gpmd_envs.checks import require_count
from gpmd_envs.numerics.arrays import Bools, Ints
from gpmd_envs.play.collector import costs_in
from gpmd_envs.play.durations import Duration, notice_durations
from gpmd_envs.play.randomness import seed_generator
from gpmd_envs.play.step_results import refuse_old_gym
from gpmd_envs.play.wrappers import behaves_as
from gpmd_envs.simulation.batches import Outcome, Simulation, StateBatch
from gpmd_envs.simulation.functions import BatchFunctions
from gpmd_envs.spaces.actions.base import Actions
from gpmd_envs.spaces.actions.kinds import played_actions
from gpmd_envs.spaces.actions.masks import MASK, shown_masks
from gpmd_envs.spaces.actions.values import fitted_batch
from gpmd_envs.spaces.batches import Values, batch_of, each_array, select, size_of
from gpmd_envs.spaces.naming import named_rows
from gpmd_envs.spaces.quantities import Limit

_ARRAYS = spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary


class Simulator(gym.Env[Any, Any]):
    """A Gymnasium environment whose dynamics are functions on whole batches of states.

    A batch of states or actions is an array with one row for each state or action. For a ``Dict``
    or ``Tuple`` space, a batch is a dict or tuple of such arrays. The functions must draw all
    random numbers from ``rng``, and keep no state of their own. ``reset(options={"state": s})``
    starts in state ``s``.

    Args:
        start: ``start(n, rng)`` returns a batch of n initial states.
        step: ``step(states, actions, rng)`` returns ``(next_states, rewards)``. It may add
            ``terminated`` as a third value, and a dict of arrays that becomes ``info`` as a fourth.
            Learning is least noisy if the function draws the same random numbers whatever the
            actions are.
        observation_space: The space of one state. States are cast to its dtype. If ``observe`` is
            given, this is the space of one observation that ``observe`` returns.
        action_space: The space of one action.
        masks: ``masks(states)`` returns (n, A) flags of the allowed actions. For an action with
            several parts, it may instead return a tuple with each part's flags (a dict for a
            ``Dict`` space), or the parts' flags concatenated. An array that fits both readings is
            read as one flag for each joint action (each combination of the parts' values).
            Continuous actions have a flag for each level of the agent's ``action_levels``. Without
            ``masks``, the ``"action_mask"`` entry of a ``Dict`` observation is used, if there is
            one. If the action has ``Quantities`` among its parts, the flags are for the other
            parts, and the ``Quantities`` are left out or have None.
        limits: If the action is or holds ``Quantities``, ``limits(states)`` returns a list of
            ``Limit`` objects that the amounts must satisfy.
        observe: ``observe(states)`` returns what the policy sees, if that is not the whole state.
            Draw any observation noise in ``step``, and store it in the state. ``masks`` and
            ``limits`` then receive the observations in place of the states.
        max_episode_steps: The number of steps after which an episode is truncated. By default,
            episodes only end by termination.

    Raises:
        TypeError: An argument that must be a function is not callable, or a space is not a ``Box``,
            ``Discrete``, ``MultiDiscrete``, ``MultiBinary``, or a ``Tuple`` or ``Dict`` of these.
        ValueError: ``masks`` is given for an action that has only ``Quantities``, ``limits`` is
            given for an action that has none, or ``max_episode_steps`` is less than 1.

    Examples:
        A shop whose state is its stock, and which orders from 0 to 10 items each day:

        >>> import numpy as np
        >>> from gymnasium.spaces import Box, Discrete
        >>> from gpmd_envs import Simulator
        >>> def start(n, rng):
        ...     return rng.integers(10, size=(n, 1))
        >>> def step(states, orders, rng):
        ...     stock = np.minimum(states[:, 0] + orders, 20)
        ...     sold = np.minimum(stock, rng.poisson(5, len(states)))
        ...     return (stock - sold)[:, None], 3.0 * sold - orders
        >>> stocks = Box(0, 20, (1,), np.int64)
        >>> shop = Simulator(start, step, stocks, Discrete(11), max_episode_steps=200)
        >>> observation, info = shop.reset(seed=0)
    """

    def __init__(
        self,
        start: Callable[[int, np.random.Generator], Values],
        step: Callable[[Values, Values, np.random.Generator], Any],
        observation_space: gym.Space,
        action_space: gym.Space,
        *,
        masks: Callable[[Values], Any] | None = None,
        limits: Callable[[Values], Sequence[Limit]] | None = None,
        observe: Callable[[Values], Values] | None = None,
        max_episode_steps: int | None = None,
    ) -> None:
        optional = {"masks": masks, "limits": limits, "observe": observe}
        for name, function in {"start": start, "step": step, **optional}.items():
            if not callable(function) and (name not in optional or function is not None):
                raise TypeError(f"{name} must be a function, got {function!r:.80}")
        _check_space(observation_space, "observation space")
        _check_space(action_space, "action space")
        self.observation_space = observation_space
        self.action_space = action_space
        self._actions = played_actions(action_space)
        self._actions.given_mask(masks, limits)
        if masks is None and self._actions.has_mask_in(observation_space):
            masks = shown_masks
        self._functions = BatchFunctions(
            start, step, masks, observation_space, self._actions, limits, observe
        )
        self.max_episode_steps = max_episode_steps and require_count(
            "max_episode_steps", max_episode_steps
        )
        if max_episode_steps == 0:
            raise ValueError("max_episode_steps must be at least 1, or None for no limit")
        self._state: Any = None  # The current state, as a batch that holds one state.
        self._elapsed = 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        state = (options or {}).get("state")
        if state is None:
            self._state = self._functions.start(1, self.np_random)
        elif self._functions.observe_function:
            self._state = batch_of([state])
        else:
            try:
                self._state = fitted_batch([state], self.observation_space, "the")
            except ValueError:
                raise ValueError(
                    f"cannot start in {state!r}: the states are {self.observation_space}"
                ) from None
        self._elapsed = 0
        return self._observation(), self._info()

    def step(self, action: object) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self._state is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        seen = self._seen if self._functions.limit_function else self._state
        actions = self._actions.checked([action], self._functions.limits(seen), seen)
        self._state, rewards, terminated, info = self._functions.step(
            self._state, actions, self.np_random
        )
        self._elapsed += 1
        truncated = self._elapsed >= (self.max_episode_steps or np.inf)
        info = {
            key: each[0].copy() if isinstance(each[0], np.ndarray) else each[0]
            for key, each in info.items()
        } | ({} if terminated[0] else self._info())
        return self._observation(), rewards.item(), terminated.item(), bool(truncated), info

    @property
    def action_masks(self) -> Callable[[], Any]:
        """The method that sb3-contrib calls to get the actions allowed in the current state.

        For ``MultiDiscrete`` and ``MultiBinary`` actions, the method returns the parts' flags
        concatenated. If the mask cannot be split by part, the method returns the set of the allowed
        actions, on which sb3-contrib raises an error.

        Returns:
            A function without arguments that returns the current mask.

        Raises:
            AttributeError: The simulator has no masks, so it does not have this attribute.
        """
        if self._functions.mask_function is None:
            raise AttributeError("this simulator has no masks; it was made without masks=")
        return self._mask

    def action_limits(self) -> list[Limit]:
        """Report the limits that the amounts must satisfy in the current state.

        Returns:
            The list that ``limits`` returns for the current state, or an empty list if the
            simulator has no ``limits``.
        """
        return self._functions.limits(self._seen)

    @property
    def _seen(self) -> Values:
        return self._functions.observe(self._state)

    def _mask(self) -> Any:
        given, flags = self._current_mask()
        return given if flags is None else self._actions.shown_mask(flags)

    def _current_mask(self) -> tuple[Any, Bools | None]:
        """Return the current mask in the user's own form, and as flags.

        The flags are None if the actions cannot be enumerated, as for continuous actions.
        """
        given = self._functions.given_masks(self._seen)
        flags = select(self._functions.flags(given, 1), 0)
        return each_array(lambda part: np.atleast_1d(part[0]).astype(np.int8), given), flags

    def _observation(self) -> Any:
        return each_array(lambda array: array[0].copy(), self._seen)

    def _info(self) -> dict[str, Any]:
        """Return the info that holds the current mask, if the simulator has masks.

        The mask has the same type in every state, because vector environments stack their infos.
        """
        if self._functions.mask_function is None:
            return {}
        given, _ = self._current_mask()
        # For some spaces, a mask with a flag for each joint action is as long as the concatenated
        # flags of the action's parts. An environment's mask of that length is read as the parts'
        # flags, so a mask from ``masks=`` is rewritten. A mask that is part of the observation
        # already has an environment's meaning.
        is_shown = self._functions.mask_function is shown_masks
        return {MASK: given if is_shown else self._actions.unambiguous_mask(given)}


def _check_space(space: gym.Space, what: str) -> None:
    refuse_old_gym(space, what)
    if isinstance(space, spaces.Tuple | spaces.Dict):
        for part in space.values() if isinstance(space, spaces.Dict) else space:
            _check_space(part, what)
    elif not isinstance(space, _ARRAYS):
        raise TypeError(
            f"the {what} must be a Box, Discrete, MultiDiscrete or MultiBinary, or a Tuple or Dict "
            f"of those; got {space!r:.80}"
        )


def is_simulator(env: object) -> bool:
    """Whether ``env`` is a ``Simulator`` whose dynamics no wrapper or subclass can change."""
    return behaves_as(env, Simulator)


class FunctionSimulation(Simulation):
    """A simulation that calls the batch functions of a ``Simulator``.

    ``costs`` are the keys of ``info`` to read.
    """

    draws_by_position = True
    most_rollouts = 16_384

    def __init__(self, env: Any, actions: Actions, costs: Sequence[str] = ()) -> None:
        self.functions: BatchFunctions = replace(env.unwrapped._functions, actions=actions)
        self.actions = actions
        self.costs = costs
        self.shows_its_state = self.functions.observe_function is None
        self._rng = np.random.default_rng(0)

    def for_actions(self, actions: Actions) -> "FunctionSimulation":
        """Return a copy that interprets masks and limits with ``actions``.

        This is for ``Candidates`` and ``Quantities(per_row=True)``, when the observations have a
        different number of rows than in the original simulator.
        """
        other = copy(self)
        other.functions = replace(self.functions, actions=actions)
        other.actions = actions
        return other

    def start(self, n: int, seed: int) -> StateBatch:
        return self._observed(self.functions.start(n, self._seeded(seed)))

    def step(self, states: StateBatch, actions: Ints, seed: int) -> Outcome:
        return self.step_values(states, self.actions.stack(actions), seed)

    def step_values(self, states: StateBatch, actions: Values, seed: int) -> Outcome:
        whole = states.values if self.shows_its_state else states.envs
        values, rewards, terminated, info = self.functions.step(whole, actions, self._seeded(seed))
        self.info = info
        notice_durations(info)
        costs = np.zeros((len(rewards), len(self.costs)))
        for column, name in enumerate(self.costs):
            rows = np.asarray(info.get(name, [0.0]))
            suspect = 0
            if rows.dtype.kind in "if":
                least = 0 if isinstance(name, Duration) else -np.inf
                suspect = int(np.argmin(np.isfinite(rows) & (rows >= least)))
            one = {key: each[suspect] for key, each in info.items()}
            # costs_in raises an error if the entry is missing, or if its value is invalid. It is
            # given the first invalid row, or row 0 if all rows are valid.
            costs_in([name], one, partial(named_rows(states.values), suspect))
            costs[:, column] = rows.ravel()
        following = self._observed(values, terminated)
        return Outcome(following, rewards, terminated, np.zeros_like(terminated), costs)

    def _observed(self, states: Values, terminated: Bools | None = None) -> StateBatch:
        seen = self.with_masks(self.functions.observe(states), terminated)
        return seen if self.shows_its_state else replace(seen, envs=states)

    def _seeded(self, seed: int) -> np.random.Generator:
        seed_generator(self._rng, seed)
        return self._rng

    def with_masks(self, values: Values, terminated: Bools | None = None) -> StateBatch:
        going = np.ones(size_of(values), bool) if terminated is None else ~terminated
        return StateBatch(values, self.actions.simulated_masks(self.functions, values, going))

    def masks(self, values: Values) -> Bools | None:
        """Return the (n, A) masks of a batch of observations, or None if there are no masks."""
        return self.with_masks(values).masks
