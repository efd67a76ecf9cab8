"""Reads the transition table that an environment carries."""

from typing import Any, TypeVar

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete

from gpmd_envs.models.model import Arguments, Model
from gpmd_envs.models.outcomes import Outcomes
from gpmd_envs.numerics.arrays import Bools
from gpmd_envs.play.copies import trial_copy
from gpmd_envs.play.env import TabularEnv
from gpmd_envs.play.verification import verify
from gpmd_envs.play.wrappers import follows_its_table
from gpmd_envs.spaces.actions.listed import ListedActions

M = TypeVar("M", bound=Model)


def read_environment(source: gym.Env | str, kind: type[M]) -> M:
    env: Any = gym.make(source) if isinstance(source, str) else source
    if not isinstance(env, gym.Env):
        raise TypeError(
            "a transition table can only be read from one Gymnasium environment or its id, got "
            f"{type(env).__name__}"
        )
    core: Any = env.unwrapped
    if follows_its_table(env):
        return core.mdp
    if not (hasattr(core, "P") or _is_icu_sepsis(core)):
        raise ValueError(
            f"{core} has no transition table (env.unwrapped.P); learn from its steps with "
            "the 'replay' evaluator"
        )
    states = _values(env, env.observation_space)
    actions = _values(env, env.action_space)
    with trial_copy(env) as trial:
        if isinstance(core, TabularEnv) and not _has_masking_wrapper(env):
            mdp: Any = core.mdp
        elif _is_icu_sepsis(core):
            mdp = kind(**_read_icu_sepsis(core))
        else:
            mdp = kind(**_read_toy_text(trial, states, actions))
        if mdp.shape != (len(states), len(actions)):
            raise ValueError(
                f"a wrapper of {env} changes its spaces, so its transition table (env.unwrapped.P) "
                "does not apply; remove the wrapper, or learn from steps with the 'replay' "
                "evaluator"
            )
        verify(trial, mdp, states, actions)
    return mdp


def _values(env: gym.Env, space: gym.Space) -> range:
    if not isinstance(space, Discrete):
        raise ValueError(
            f"a transition table needs Discrete spaces, and {env} has {space}; learn from its "
            "steps with the 'replay' evaluator"
        )
    return range(int(space.start), int(space.start + space.n))


def _read_toy_text(env: gym.Env, states: range, actions: range) -> Arguments:
    core: Any = env.unwrapped
    shape = len(states), len(actions)
    rows = []
    for s, state in enumerate(states):
        for a, action in enumerate(actions):
            try:
                rows += [
                    (s, a, states.index(int(successor)), float(p), float(reward), bool(ends))
                    for p, successor, reward, ends in core.P[state][action]
                ]
            except (LookupError, TypeError, ValueError) as error:
                raise ValueError(
                    f"env.unwrapped.P[{state}][{action}] is not a list of (probability, next "
                    f"state, reward, terminated) within the spaces of {env}; a wrapper may have "
                    f"changed them ({error!r})"
                ) from None
    outcomes = Outcomes.from_rows(shape, *zip(*rows, strict=True))
    initial = getattr(core, "initial_state_distrib", None)
    if initial is None:  # The table has no initial distribution, so estimate it from resets.
        starts = [env.reset(seed=seed)[0] - states.start for seed in range(2000)]
        initial = np.bincount(starts, minlength=shape[0]) / len(starts)
    listed = np.diff(outcomes.indptr).reshape(shape) > 0
    return {
        "transitions": outcomes,
        "rewards": None,
        "initial": initial,
        "terminal": outcomes.only_endings(np.asarray(initial) > 0),
        "available": listed & _masks(env, states) if _has_masking_wrapper(env) else listed,
        "states": states,
        "actions": actions,
    }


def _has_masking_wrapper(env: gym.Env) -> bool:
    if not (env.has_wrapper_attr("action_masks")):
        return False
    return getattr(env.get_wrapper_attr("action_masks"), "__func__", None) is not (
        TabularEnv.action_masks
    )


def _masks(env: gym.Env, states: range) -> Bools:
    """Ask ``action_masks()`` in every state. Toy-text environments keep their state in ``s``."""
    core: Any = env.unwrapped
    env.reset(seed=0)
    if not hasattr(core, "s"):
        raise ValueError(
            f"the action masks of {env} cannot be read state by state; learn from its steps with "
            "the 'replay' evaluator"
        )
    masks = []
    ask = env.get_wrapper_attr("action_masks")
    actions = ListedActions(env.action_space)
    for core.s in states:
        masks.append(np.frombuffer(actions.mask_bytes(ask()), bool))
    return np.array(masks)


def _is_icu_sepsis(core: gym.Env) -> bool:
    return any(base.__module__.startswith("icu_sepsis.") for base in type(core).__mro__)


def _read_icu_sepsis(core: Any) -> Arguments:
    """The ``icu-sepsis`` package publishes its model as dense arrays instead of ``P``."""
    from icu_sepsis.utils.constants import STATES_TERMINAL

    model = core.dynamics
    terminal = np.isin(np.arange(core.num_states), list(STATES_TERMINAL))
    return {
        "transitions": model["tx_mat"],
        "rewards": model["r_mat"],
        "initial": model["d_0"],
        "terminal": terminal,
    }
