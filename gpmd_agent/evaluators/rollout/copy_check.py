"""Checks that copies of an environment behave like the original.

Copying may raise no error, although the copy shares its state with the original or has lost its
state. Stepping both reveals that only if it matters within those steps. So the copy is also
searched for references to parts of the original.

The copies are made as the rollouts make them. A clone of the environment gives a first copy, and a
snapshot of the first copy gives a second. The second copy is only built after the first has been
stepped and dropped, so it reuses the first copy's generators, and it shows whether stepping changed
the snapshot.
"""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from random import Random
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent.problems.features import FeatureProblem
from gpmd_agent.problems.monitor import ShieldMonitor
from gpmd_agent.problems.visited import VisitedProblem
from gpmd_envs.play.adapters import Observation, SingleEnv
from gpmd_envs.play.closures import Memo
from gpmd_envs.play.collector import Collector, Transition
from gpmd_envs.play.copies import clone, silenced
from gpmd_envs.play.randomness import Generators, Source, random_state_kept, reseed
from gpmd_envs.play.references import reachable
from gpmd_envs.play.snapshots import Copier, Copy

# The length, in steps, of each comparison between the environment and its copies.
_PROBES = (6, 6, 6, 6, 40, 40)
# A comparison with more steps than this repeats one action, which gets further from the start state
# than random actions do.
_LONG = 20
_WAY_OUT = "pass Rollout(restart=...), or learn from whole episodes with the 'replay' evaluator"


def check_copies(env: gym.Env, problem: VisitedProblem | FeatureProblem) -> int:
    """Step the environment and a copy with the same seed, and raise ``ValueError`` if they differ.

    The actions keep the hard rules. Returns the number of steps taken.
    """
    spaces = problem.spaces
    index = spaces.observations
    taken = 0
    monitor = ShieldMonitor.of(problem.objective.regularizer, index)

    def walk(env: gym.Env, start: Observation, seed: int, steps: int) -> list[Transition]:
        nonlocal taken
        collector = Collector(SingleEnv(env, index, spaces.actions), (), monitor)
        rng = Random(seed)

        def act(observations: list[Observation]) -> list[Any]:
            oracle = problem.oracle_at(observations)
            first, last = np.linspace((1, 0), (0, 1), oracle.shape[1]).T[:, None]
            p = (
                oracle.greedy(last if seed % 2 else first)
                if steps > _LONG
                else oracle.most_random()
            )
            number = spaces.actions.draw(spaces.actions.prepared(p)[0], rng.random)
            return [
                np.asarray(number).tolist()
            ]  # The steps are later compared with ``==``, which does not work if they hold arrays.

        collector.resume([start])
        walked = list(collector.collect(act, steps, autoreset=False))
        taken += len(walked)
        return walked

    def walk_of(copy: Copy, start: Observation, seed: int, steps: int) -> list[Transition] | None:
        try:
            reseed(generators.of(copier.env_of(copy)), seed)
            return walk(copier.env_of(copy), start, seed, steps)
        except Exception:  # A copy that has lost its state may raise any error.
            return None

    generators = Generators()
    with silenced(env), random_state_kept(generators.of(env)):
        with _copying(env):
            copier = Copier(env)
        for seed, length in enumerate(_PROBES):
            reseed(generators.of(env), seed)
            start = SingleEnv(env, index, spaces.actions).reset(seed)[0]
            if monitor:
                monitor.start(start[0])
            before = walk(env, start, seed, seed % 3 * (length < _LONG))
            memo: Memo = {}
            with _copying(env):
                cloned = clone(env, memo)
                copy = Copy(copier.save(cloned))
                shared = _still_reached([cloned, copier.env_of(copy)], memo)
                snapshot = copy.saved()
            held = list(map(_state_of, shared))
            if not (before and (before[-1].terminated or before[-1].truncated)):
                start = before[-1].next_observation if before else start
                first = walk_of(copy, start, seed, length)
                copy = Copy(snapshot)
                second = walk_of(copy, start, seed, length)
                reseed(generators.of(env), seed)
                if not first == second == walk(env, start, seed, length):
                    raise ValueError(
                        f"{env} has no usable transition table, and a copy of it does not go on "
                        "with the same steps as the original, so copies share their state or lose "
                        f"it and cannot be used for rollouts; {_WAY_OUT}"
                    )
            for part, state in zip(shared, held, strict=True):
                if isinstance(part, gym.Env) or state != _state_of(part):
                    raise ValueError(
                        f"{env} has no usable transition table, and a copy of it would still use "
                        f"the original {type(part).__name__}, through a global name, a class or a "
                        "weak reference; either store that object as an attribute of the "
                        f"environment, or {_WAY_OUT}"
                    )
    return taken


def _still_reached(copies: list[gym.Env], memo: Memo) -> list[object]:
    """The parts of the original that were copied, but are still reachable from ``copies``."""
    constant = {key for key, value in memo.items() if key == id(value)}
    parts = (each for each in reachable(copies, constant) if id(each) in memo)
    # Sources of randomness may be shared, because they are reseeded.
    return [each for each in parts if not issubclass(type(each), Source)]


def _state_of(part: object) -> bytes | None:
    with suppress(Exception):
        return pickle.dumps(part)
    return None


@contextmanager
def _copying(env: gym.Env) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Files, sockets and the like each raise a different error.
        raise ValueError(
            f"{env} has no usable transition table and cannot be copied for rollouts ({error}); "
            f"{_WAY_OUT}"
        ) from None
