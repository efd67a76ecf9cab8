"""Copies of an environment, whose steps the user's logs, videos and windows do not see."""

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
    """A silent copy of ``env``. If it cannot be copied, ``env`` itself, silenced for the while."""
    with silenced(env):
        try:
            trial = copied(env)
        except Exception:  # It holds a file, a window or a socket; each fails in its own way.
            trial = env
        yield trial


@contextmanager
def silenced(env: gym.Env, no_time_limit: bool = False) -> Iterator[None]:
    """Steps pass by the passive wrappers, and nothing is drawn or written.

    If ``no_time_limit``, they pass by time limits too.
    """
    core = env.unwrapped
    mode = env.unwrapped.render_mode
    changes: list[tuple[Any, str, Any]] = [(core, "render_mode", None if mode == "human" else mode)]
    for wrapper in reversed(list(layers(env))):
        if is_passive(wrapper) or (no_time_limit and type(wrapper) is gym.wrappers.TimeLimit):
            changes += [(wrapper, name, _Bypass(wrapper, name)) for name in ("step", "reset")]
        elif hasattr(wrapper, "results_writer"):  # A user's own kind of Monitor.
            changes.append((wrapper, "results_writer", None))
    if no_time_limit and hasattr(core, "_functions"):  # A Simulator has its own.
        changes.append((core, "max_episode_steps", None))
    with ExitStack() as undo:
        for owner, name, value in changes:
            own = vars(owner)
            undo.callback(*((own.__setitem__, name, own[name]) if name in own else (own.pop, name)))
            own[name] = value
        yield


def copied(env: gym.Env, memo: Memo | None = None) -> gym.Env:
    """A deep copy of a ``silenced`` environment, without what its passive wrappers hold."""
    memo = {} if memo is None else memo
    memo.update({id(each): each for each in global_generators()})
    wrappers = [x for x in layers(env) if is_passive(x) and type(x).step is not gym.Wrapper.step]
    return deep_copy(_Without(wrappers[::-1], env), memo)


def clone(env: gym.Env, memo: Memo | None = None) -> gym.Env:
    """As ``copied``, but quicker: the copy shares the spaces and the tables."""
    memo = {} if memo is None else memo
    owners = [vars(each) for each in (*layers(env), env.unwrapped)]
    shared = (own.get(name) for own in owners for name in _SHARED)
    memo.update(quick_copies(value for own in owners for value in own.values()))
    memo.update({id(x): memo.get(id(x), x) for x in shared if x is not None})
    return copied(env, memo)


def clones(env: gym.Env, count: int) -> list[gym.Env]:
    """Copies of a ``clone``. Several are unpickled, which takes a third of the time."""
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
    """Refers to what copies share, and refuses what ``deep_copy`` would treat otherwise."""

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
    """A memo with which a ``clone`` of ``env`` shares what a clone of ``model`` would."""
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
    """Is copied as ``env``, with each of the ``wrappers`` replaced by what it wraps."""

    def __init__(self, wrappers: list[gym.Wrapper], env: gym.Env) -> None:
        self.wrappers = wrappers
        self.env = env

    def __deepcopy__(self, memo: Memo) -> gym.Env:
        for wrapper in self.wrappers:
            memo[id(wrapper)] = deepcopy(wrapper.env, memo)
        return deepcopy(self.env, memo)


class _Bypass:
    """A wrapper's method that goes straight to the environment inside it."""

    def __init__(self, wrapper: gym.Wrapper, name: str) -> None:
        self.wrapper = wrapper
        self.name = name

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return getattr(self.wrapper.env, self.name)(*args, **kwargs)
