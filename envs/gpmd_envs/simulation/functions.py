"""Calls the user's batch functions, and checks everything that they return."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from gpmd_envs.numerics.arrays import Array, Bools, Floats
from gpmd_envs.numerics.compiled import kernel
from gpmd_envs.spaces.actions.base import Actions
from gpmd_envs.spaces.actions.masks import shown_masks
from gpmd_envs.spaces.batches import Values, each_array, size_of


@dataclass(frozen=True)
class BatchFunctions:
    """The functions of a ``Simulator``, with checks on their results.

    Each function receives a copy of the states, and the states that it returns are copied too, so
    the function may modify its arrays in place.
    """

    start_function: Callable[..., Any]
    step_function: Callable[..., Any]
    mask_function: Callable[..., Any] | None
    space: gym.Space
    # Interprets the masks. For continuous actions, a mask has a flag for each point of the
    # learner's grid, so the learner replaces this object with its own ``Actions``, which knows that
    # grid.
    actions: Actions
    limit_function: Callable[..., Any] | None = None
    observe_function: Callable[..., Any] | None = None  # If None, the state is the observation.

    def start(self, n: int, rng: np.random.Generator) -> Values:
        return self._checked(self.start_function(n, rng), n, self._name("start"))

    def observe(self, states: Values) -> Values:
        if self.observe_function is None:
            return states
        seen = self.observe_function(each_array(np.copy, states))
        return _states(seen, self.space, size_of(states), self._name("observe"))

    def step(
        self, states: Values, actions: Values, rng: np.random.Generator
    ) -> tuple[Values, Floats, Bools, dict[str, Array]]:
        n = size_of(states)
        name = self._name("step")
        answer = self.step_function(each_array(np.copy, states), actions, rng)
        if not (isinstance(answer, tuple | list) and 2 <= len(answer) <= 4):
            raise ValueError(
                f"{name} must return (next_states, rewards), and may add terminated and then a "
                f"dict of arrays; got {_described(answer)}"
            )
        optional: list[Any] = [None, {}]
        following, rewards, terminated, info = list(answer) + optional[len(answer) - 2 :]
        if not isinstance(info, Mapping):
            raise ValueError(
                f"the fourth value of {name} must be a dict of arrays, got {_described(info)}; a "
                "time limit is the Simulator's max_episode_steps"
            )
        following = self._checked(following, n, name)
        rewards = _numbers(rewards, (n,), f"the rewards of {name}").astype(float)
        if terminated is None or isinstance(terminated, bool):
            terminated = np.full(n, bool(terminated))
        else:
            terminated = _flags(terminated, (n,), f"terminated of {name}")
        info = {key: _rows(each, n, f"info[{key!r}] of {name}") for key, each in info.items()}
        return following, rewards, terminated, info

    def masks(self, states: Values) -> Bools | None:
        """Return (n, columns) flags of the allowed actions.

        The result is None if there is no mask function, or if the actions cannot be enumerated, as
        for continuous actions without a grid.
        """
        if self.mask_function is None:
            return None
        return self.flags(self.given_masks(states), size_of(states))

    def given_masks(self, states: Values) -> Any:
        """Call the user's mask function, and return its unchecked result as arrays."""
        assert self.mask_function is not None
        return _as_arrays(self.mask_function(each_array(np.copy, states)))

    def flags(self, given: Any, n: int) -> Bools | None:
        """Convert the result of ``given_masks`` for n states into (n, columns) flags.

        ``columns`` is the number of probabilities that the policy has in one state. If ``given`` is
        an array of that width, it is read as one flag for each of those probabilities. The
        exception is a mask that is part of the observation. Such a mask is read as a Gymnasium
        environment's mask would be, because the agent's ``predict`` reads it that way too.
        """
        what = f"the flags of {self._name('masks')}"
        width = self.actions.mask_width
        if not isinstance(given, tuple | dict) and self.mask_function is not shown_masks:
            given_width = np.shape(given)[-1] if np.ndim(given) > 1 else 1
            if np.ndim(given) < 2 or (np.ndim(given) == 2 and width in (None, given_width)):
                return _flags(given, (n, width or given_width), what)
        try:
            return self.actions.batch_flags(given, n)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{what} must be numbers of shape {(n, width)}, or else the flags of each part of "
                f"the action, in a tuple or end to end; got {_described(given)}, and {error}"
            ) from None

    def limits(self, states: Values) -> Any:
        """Call the user's ``limits`` function, without checks. Return [] if there is none."""
        return self.limit_function(each_array(np.copy, states)) if self.limit_function else []

    def _checked(self, states: object, n: int, name: str) -> Values:
        """Check a batch of n states that the function ``name`` returned, and return a copy.

        If the simulator has an ``observe`` function, the states are hidden from the policy and have
        no Gymnasium space, so they may be any arrays with n rows.
        """
        if self.observe_function is None:
            return _states(states, self.space, n, name)
        return each_array(lambda part: _rows(part, n, f"the states of {name}").copy(), states)

    def _name(self, role: str) -> str:
        function = getattr(self, f"{role.removesuffix('s')}_function")
        name = getattr(function, "__name__", role)
        return f"the simulator's {role} function" + f" ({name})" * (name not in (role, "<lambda>"))


def _states(answer: object, space: Any, n: int, name: str) -> Values:
    """Check that ``answer`` is a batch of ``n`` values of ``space``, and cast it to its dtypes."""
    if isinstance(space, spaces.Dict):
        if not (isinstance(answer, Mapping) and set(answer) == set(space)):
            raise ValueError(
                f"the states of {name} must be a dict of arrays with the keys {list(space)}, got "
                f"{_described(answer)}"
            )
        return {key: _states(answer[key], part, n, name) for key, part in space.items()}
    if isinstance(space, spaces.Tuple):
        if not (isinstance(answer, tuple) and len(answer) == len(space)):
            raise ValueError(
                f"the states of {name} must be a tuple of {len(space)} arrays, got "
                f"{_described(answer)}"
            )
        return tuple(_states(*each, n, name) for each in zip(answer, space, strict=True))
    given = _numbers(answer, (n, *space.shape), f"the states of {name}")
    low, high = _bounds(space)
    with np.errstate(all="ignore"):
        states = given.astype(space.dtype, order="C")
    # For a float space, the bounds are checked after the cast, so rounding may bring a number
    # within them. For other dtypes, the original numbers are checked, since a cast could hide an
    # error.
    rounded = states.dtype.kind == "f"
    entries = np.ascontiguousarray(states if rounded else given, float).reshape(n, -1)
    row = _first_outside(entries, low, high, not rounded)
    if row >= 0:
        state = given[row].tolist()
        raise ValueError(f"{name} gave the state {state}, which is outside its space, {space}")
    return states


@kernel
def _first_outside(states: Floats, low: Floats, high: Floats, whole: bool) -> int:
    for i in range(len(states)):
        for j in range(len(low)):
            x = states[i, j]
            if not (low[j] <= x <= high[j] and x - x == 0) or (whole and x != np.floor(x)):
                return i
    return -1


def _bounds(space: Any) -> tuple[Floats, Floats]:
    if isinstance(space, spaces.Box):
        low = space.low
        high = space.high
    elif isinstance(space, spaces.MultiBinary):
        low = np.zeros(space.shape)
        high = np.ones(space.shape)
    else:
        low = space.start
        high = space.start + ((space.nvec if space.shape else space.n) - 1)
    return np.array(low, float).ravel(), np.array(high, float).ravel()


def _numbers(answer: object, shape: tuple[int, ...], what: str) -> Array:
    """Check that ``answer`` is an array of finite numbers with the given ``shape``.

    The shapes (n,) and (n, 1) are interchangeable.
    """
    try:
        array = np.asarray(answer)
    except ValueError:
        array = np.zeros((), object)
    single = {array.shape, shape} == {(shape[0],), (shape[0], 1)}
    if (array.shape != shape and not single) or array.dtype.kind not in "biuf":
        raise ValueError(f"{what} must be numbers of shape {shape}, got {_described(answer)}")
    if array.dtype.kind == "f":
        finite = np.isfinite(array)
        if not finite.all():
            raise ValueError(
                f"{what} must be finite, and one is {array[~finite][0]} (NaN or infinite)"
            )
    return array.reshape(shape)


def _flags(answer: object, shape: tuple[int, ...], what: str) -> Bools:
    array = _numbers(answer, shape, what)
    flags = array.astype(bool)
    if (flags != array).any():
        raise ValueError(f"{what} must be true or false, and one is {array[flags != array][0]}")
    return flags


def _as_arrays(masks: object) -> Values:
    """Convert a batch of masks to an array, or to a tuple or dict with an array for each part."""
    if isinstance(masks, Mapping):
        return {name: _as_arrays(part) for name, part in masks.items()}
    if not isinstance(masks, tuple | list):
        return None if masks is None else np.asarray(masks)
    with suppress(ValueError):  # The parts differ in width.
        rows = np.asarray(masks)
        if rows.ndim <= 2 and rows.dtype != object:
            return rows
    return tuple(map(_as_arrays, masks))


def _rows(answer: ArrayLike, n: int, what: str) -> Array:
    if np.shape(answer)[:1] != (n,):
        raise ValueError(f"{what} must have a row for each of {n} states, got {_described(answer)}")
    return np.asarray(answer)


def _described(answer: object) -> str:
    if isinstance(answer, np.ndarray):
        return f"an array of {answer.dtype} of shape {answer.shape}"
    size = f" of {len(answer)}" if isinstance(answer, tuple | list | dict) else ""
    return f"a {type(answer).__name__}{size}" if size else f"{answer!r:.60}"
