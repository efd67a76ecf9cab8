"""Whether an environment has masks or limits, and how to get them for any state."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpmd_envs.numerics.arrays import Bools
from gpmd_envs.play.adapters import AnyEnv, is_vector
from gpmd_envs.play.env import TabularEnv
from gpmd_envs.play.reordering import Reordered
from gpmd_envs.play.wrappers import follows_its_table
from gpmd_envs.simulation.simulator import FunctionSimulation, Simulator, is_simulator
from gpmd_envs.spaces.actions.base import Actions
from gpmd_envs.spaces.batches import Values


def declares_masks(env: AnyEnv, actions: Actions) -> bool | None:
    """Whether ``env`` has a method that gives masks or limits, even if they forbid nothing yet.

    None means that ``env`` has no such method, although it may still put masks into its ``info``.

    False means that ``env`` may report a mask even though it never restricts any action. That holds
    for this package's environments when they were built without restrictions, because they have
    these methods regardless. The result is also False for an environment in another process, which
    cannot be inspected and may be one of this package's environments.
    """
    answers = [_declares(env, name) for name in actions.asked_through]
    return None if all(answer is None for answer in answers) else any(answers)


def declared_methods(env: AnyEnv, actions: Actions) -> tuple[str, ...]:
    """Return the names of the methods through which ``env`` restricts its actions.

    These are the methods, such as "action_masks", that make ``declares_masks`` true.
    """
    return tuple(name for name in actions.asked_through if _declares(env, name))


def _declares(env: Any, name: str) -> bool | None:
    env = getattr(env.unwrapped, "envs", [env])[0] if is_vector(env) else env
    if is_vector(env):
        return False
    if not env.has_wrapper_attr(name):
        return None
    method = env.get_wrapper_attr(name)
    function = getattr(method, "__func__", None)
    if function is Reordered.action_masks:
        return _declares(method.__self__.env, name)
    if function is TabularEnv.action_masks:
        return not method.__self__.mdp.available.all()
    if function is Simulator.action_limits:
        return method.__self__._functions.limit_function is not None
    return True


def mask_function(env: Any, actions: Actions) -> Callable[[Values], Bools | None] | None:
    """Return a function from a batch of observations to their masks.

    The result is None unless ``env`` can give the mask of any state without being in that state.
    """
    if is_simulator(env) and actions.is_restricted_in(env):
        return FunctionSimulation(env, actions).masks
    if follows_its_table(env) and declares_masks(env, actions):
        return partial(np.take, env.unwrapped.mdp.available, axis=0)
    return None
