"""Copies an environment, and keeps the copy's steps out of the user's logs, videos and windows."""

import io
import pickle
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from types import MethodType
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_envs.play.closures import Memo, deep_copy
from gpmd_envs.play.randomness import TABLES, global_generators, quick_copies
from gpmd_envs.play.wrappers import is_passive, layers

_SHARED = ("observation_space", "action_space", "_observation_space", "_action_space", *TABLES)


@contextmanager
def trial_copy(env: gym.Env) -> Iterator[gym.Env]:
    """Yield a silenced copy of ``env``.

    If ``env`` cannot be copied, yield ``env`` itself, which stays silenced until the context ends.
    """
    with silenced(env):
        try:
            trial = copied(env)
        except Exception:  # Files, windows and sockets cannot be copied, and raise various errors.
            trial = env
        yield trial


@contextmanager
def silenced(env: gym.Env, no_time_limit: bool = False) -> Iterator[None]:
    """Within this context, ``env`` renders no window and writes no log.

    ``step`` and ``reset`` bypass the passive wrappers, which only record, render or check. If
    ``no_time_limit`` is true, time limits are disabled too.
    """
    core = env.unwrapped
    mode = env.unwrapped.render_mode
    changes: list[tuple[Any, str, Any]] = [(core, "render_mode", None if mode == "human" else mode)]
    for wrapper in reversed(list(layers(env))):
        if is_passive(wrapper) or (no_time_limit and type(wrapper) is gym.wrappers.TimeLimit):
            changes += [(wrapper, name, _Bypass(wrapper, name)) for name in ("step", "reset")]
        elif hasattr(wrapper, "results_writer"):  # This is a user's subclass of SB3's Monitor.
            changes.append((wrapper, "results_writer", None))
    if no_time_limit and hasattr(core, "_functions"):  # A Simulator has its own time limit.
        changes.append((core, "max_episode_steps", None))
    with ExitStack() as undo:
        for owner, name, value in changes:
            own = vars(owner)
            undo.callback(*((own.__setitem__, name, own[name]) if name in own else (own.pop, name)))
            own[name] = value
        yield


def copied(env: gym.Env, memo: Memo | None = None) -> gym.Env:
    """Return a deep copy of a ``silenced`` environment, leaving out its passive wrappers."""
    memo = {} if memo is None else memo
    memo.update({id(each): each for each in global_generators()})
    wrappers = [x for x in layers(env) if is_passive(x) and type(x).step is not gym.Wrapper.step]
    return deep_copy(_Without(wrappers[::-1], env), memo)


def clone(env: gym.Env, memo: Memo | None = None) -> gym.Env:
    """Copy ``env`` faster than ``copied`` does, by sharing its spaces and transition tables."""
    memo = {} if memo is None else memo
    owners = [vars(each) for each in (*layers(env), env.unwrapped)]
    shared = (own.get(name) for own in owners for name in _SHARED)
    memo.update(quick_copies(value for own in owners for value in own.values()))
    memo.update({id(x): memo.get(id(x), x) for x in shared if x is not None})
    return copied(env, memo)


def clones(env: gym.Env, count: int) -> list[gym.Env]:
    """Return ``count`` clones of ``env``, which must itself be a ``clone``.

    For three or more clones, the environment is pickled once and unpickled for each clone. That
    takes a third of the time of deep copies.
    """
    if count < 3:
        return [clone(env) for _ in range(count)]
    try:
        file = io.BytesIO()
        pickler = _SharingPickler(file, env)
        pickler.dump(env)
    except Exception:
        return [clone(env) for _ in range(count)]
    made = []
    for _ in range(count):
        file.seek(0)
        loader = pickle.Unpickler(file)
        outside = pickler.shared | quick_copies(pickler.generators)
        loader.persistent_load = outside.__getitem__  # type: ignore[method-assign]
        made.append(loader.load())
    return made


class _SharingPickler(pickle.Pickler):
    """A pickler that stores references to the objects that clones share.

    It raises ``PicklingError`` for any object that unpickling would copy differently from
    ``deep_copy``, so that the caller can fall back on ``clone``.
    """

    def __init__(self, file: io.BytesIO, env: gym.Env) -> None:
        super().__init__(file, 4)
        held = (vars(x).get(name) for x in (*layers(env), env.unwrapped) for name in _SHARED)
        self.shared = {id(x): x for x in (*held, *global_generators()) if x is not None}
        self.generators: list[Any] = []

    def persistent_id(self, value: Any) -> int | None:
        kind = type(value)
        if kind in (str, int, float, dict, tuple, list, bool, type(None)):
            return None
        if kind is np.random.Generator and type(value.bit_generator) is np.random.PCG64:
            self.generators.append(value)
        elif isinstance(value, type):
            self.shared[id(value)] = value
        elif id(value) not in self.shared:
            own_way = hasattr(kind, "__deepcopy__") and not kind.__module__.startswith("numpy")
            if own_way or kind in (MethodType, np.random.PCG64):
                raise pickle.PicklingError
            return None
        return id(value)


def shared_as_in(model: gym.Env, env: gym.Env) -> Memo:
    """Return a memo that makes a ``clone`` of ``env`` use the spaces and tables of ``model``."""
    active = (
        [x for x in (*layers(each), each.unwrapped) if x is each.unwrapped or not is_passive(x)]
        for each in (model, env)
    )
    return {
        id(vars(own)[name]): vars(other)[name]
        for other, own in zip(*active, strict=False)
        for name in _SHARED
        if vars(own).get(name) is not None and name in vars(other)
    }


class _Without:
    """A placeholder whose deep copy is a copy of ``env`` with the given ``wrappers`` removed."""

    def __init__(self, wrappers: list[gym.Wrapper], env: gym.Env) -> None:
        self.wrappers = wrappers
        self.env = env

    def __deepcopy__(self, memo: Memo) -> gym.Env:
        for wrapper in self.wrappers:
            memo[id(wrapper)] = deepcopy(wrapper.env, memo)
        return deepcopy(self.env, memo)


class _Bypass:
    """Replaces a wrapper's method, and calls the wrapped environment's method directly."""

    def __init__(self, wrapper: gym.Wrapper, name: str) -> None:
        self.wrapper = wrapper
        self.name = name

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return getattr(self.wrapper.env, self.name)(*args, **kwargs)
