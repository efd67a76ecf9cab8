"""Checks that copies of an environment go on as it does.

A copy may be made without error, and yet share its state or have lost it.
"""

from bisect import bisect
from random import Random
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent.problems.lazy_rules import UNNUMBERED, LazyRules
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spaces import Spaces
from gpmd_envs.numerics.arrays import cumulated
from gpmd_envs.play.adapters import Observation, SingleEnv
from gpmd_envs.play.collector import Collector, Transition
from gpmd_envs.play.copies import silenced
from gpmd_envs.play.restarts import clone, global_random_state_kept, reseed

_PROBES, _PROBE_STEPS = 6, 6
_WAY_OUT = "pass Rollout(restart=...), or learn from whole episodes with the 'replay' evaluator"


def check_copies(env: gym.Env, spaces: Spaces, objective: Objective) -> int:
    """The environment and a copy of it walk on with one seed, and must agree.

    They keep the hard rules. Returns the steps that they took.
    """
    rules, index, taken = LazyRules(spaces.axes, objective), spaces.observations, 0

    def walk(env: gym.Env, start: Observation, seed: int, steps: int) -> list[Transition]:
        nonlocal taken
        collector, rng = Collector(SingleEnv(env, index, spaces.actions)), Random(seed)

        def act(observations: list[Observation]) -> list[int]:
            key, mask = observations[0]
            allowed = None if mask is None else np.frombuffer(mask, bool)[None]
            state = np.array([index.find(key, UNNUMBERED)])
            oracle = rules.oracle(state, allowed, None, [index.value_of(key)])
            return [bisect(cumulated(oracle.most_random()[0]), rng.random())]

        collector.resume([start])
        walked = list(collector.collect(act, steps, autoreset=False))
        taken += len(walked)
        return walked

    with silenced(env), global_random_state_kept():
        for seed in range(_PROBES):
            reseed([], seed)
            start = SingleEnv(env, index, spaces.actions).reset(seed)[0]
            before = walk(env, start, seed, seed % 3)
            copy = _copy_of(env)
            if before and (before[-1].terminated or before[-1].truncated):
                continue
            start = before[-1].next_observation if before else start
            reseed([], seed)
            try:
                theirs: Any = walk(copy, start, seed, _PROBE_STEPS)
            except Exception:  # Whatever a copy that lost its state may raise.
                theirs = None
            reseed([], seed)
            if theirs != walk(env, start, seed, _PROBE_STEPS):
                raise ValueError(
                    f"{env} has no usable table, and a copy of it does not go on as it does, "
                    f"so copies share their state or lose it; {_WAY_OUT}"
                )
    return taken


def _copy_of(env: gym.Env) -> gym.Env:
    try:
        return clone(env)[0]
    except Exception as error:  # A file or a socket: each fails in its own way.
        raise ValueError(
            f"{env} has no usable table and cannot be copied ({error}); {_WAY_OUT}"
        ) from None
