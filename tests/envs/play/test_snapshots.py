"""Copies from snapshots go on exactly as fresh deep copies do, and never share state."""

import copy
import enum
import pickle
import random
from collections import deque
from types import MethodType

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.spaces import Box, Dict, Discrete

from gpmd_envs.play import pickling, snapshots
from gpmd_envs.play.copies import clone, silenced
from gpmd_envs.play.snapshots import Copier, Copy
from gpmd_envs.simulation.environments import CopySimulation
from gpmd_envs.spaces.actions.kinds import learned_actions
from gpmd_envs.spaces.index import Index

IDLE, BUSY = "is idle", ("is", "busy")


class Shift(enum.Enum):
    DAY = 1
    NIGHT = 2


class Machine:
    __slots__ = ("owner", "wear")

    def __init__(self, owner):
        self.owner, self.wear = owner, np.zeros(2)


class Workshop(gym.Env):
    """Keeps state in many ways. Every part of the state enters the reward."""

    def __init__(self):
        self.observation_space = Dict(wear=Box(0, np.inf, (2,), float), jobs=Discrete(4))
        self.action_space = Discrete(2)
        self.sources = {
            "python": random.Random(1),
            "legacy": [np.random.RandomState(2)],
            "philox": np.random.Generator(np.random.Philox(3)),
        }
        self.noise = Box(0, 1, seed=4)  # A space that is not one of the environment's two.
        self.extra = lambda: 0.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.machine, self.jobs, self.done = Machine(self), deque(maxlen=3), set()
        self.wear, self.draw = self.machine.wear, self.np_random.random
        self.mode, self.shift, self.price = IDLE, Shift.DAY, self.cheap
        return self.seen(), {}

    def seen(self):
        return {"wear": self.machine.wear, "jobs": len(self.jobs)}

    def cheap(self):
        return float(len(self.done))

    def action_masks(self):
        return np.array([True, self.mode is IDLE])

    def step(self, action):
        sources = self.sources
        draws = [sources["python"].gauss(), sources["legacy"][0].normal(), self.draw()]
        draws += [sources["philox"].integers(9, dtype=np.int32), self.noise.sample()[0]]
        reward = sum(draws) + self.machine.owner.price() + sum(job[0] for job in self.jobs)
        reward += (self.mode is BUSY) + (self.shift is Shift.DAY) + self.extra()
        self.wear[action] += self.np_random.random()
        self.jobs.append([draws[0]])
        self.jobs[0][0] += 1
        self.done.add(int(draws[3]))
        self.mode, self.shift = (BUSY, Shift.NIGHT) if action else (IDLE, Shift.DAY)
        if action:  # An attribute that appears and vanishes, and holds a further generator.
            self.repair = np.random.default_rng(int(draws[3]))
        elif hasattr(self, "repair"):
            reward += vars(self).pop("repair").random()
        return self.seen(), float(reward), False, False, {"cost": float(self.wear.sum())}


class Calls:
    calls = 0

    def __call__(self):
        self.calls += 1
        return self.calls


class Tally(Calls):
    """Its deep copy keeps the count, which its pickle loses."""

    def __deepcopy__(self, memo):
        other = Tally()
        other.calls = self.calls
        return other

    def __reduce__(self):
        return Tally, ()


class Caching(Workshop):
    """Starts a count anew in each of its copies."""

    def __getstate__(self):
        return vars(self) | {"extra": Calls()}


class Bits:
    """Draws from the bit generator of the environment's generator."""

    def __init__(self, env):
        self.bits = env.sources["philox"].bit_generator

    def __call__(self):
        return self.bits.random_raw() % 5


class Dice(random.Random):
    pass


def having(extra):
    env = Workshop()
    env.extra = extra(env)
    return env


def wrapped(scale=2.0):
    env = wrappers.FrameStackObservation(wrappers.FlattenObservation(Workshop()), 3)
    env = wrappers.TransformReward(wrappers.NormalizeReward(env), lambda reward: scale * reward)
    return wrappers.RecordEpisodeStatistics(wrappers.TimeLimit(env, 1000))


PICKLED = {
    "plain": Workshop,
    "wrapped": wrapped,
    "own getstate": Caching,
    "added method": lambda: having(lambda env: MethodType(lambda self: self.wear[0], env)),
    "CartPole": lambda: gym.make("CartPole-v1"),
    "Taxi": lambda: gym.make("Taxi-v4"),
}
CLONED = {
    "own deepcopy": lambda: having(lambda env: Tally()),
    "bit generator": lambda: having(Bits),
    "generator's subclass": lambda: having(lambda env: MethodType(Dice.gauss, Dice(5))),
}
ENVS = PICKLED | CLONED
ACTIONS = [1, 0, 0, 1, 1, 0]


def played(env, actions=ACTIONS):
    return [repr(env.step(action)[:4]) for action in actions]


def started(make):
    env = make()
    env.reset(seed=0)
    return env, Copier(env)


@pytest.mark.parametrize("name", ENVS)
def test_each_copy_of_a_snapshot_goes_on_as_a_deep_copy_does(name):
    env, copier = started(ENVS[name])
    with silenced(env):
        walker = Copy(copier.save(clone(env)))
    reference = copy.deepcopy(env)
    saved = []
    for action in ACTIONS[:3]:
        assert played(copier.env_of(walker), [action]) == played(reference, [action])
        saved.append((walker.saved(), copy.deepcopy(reference)))
        assert isinstance(saved[-1][0], snapshots._Pickled) == (name in PICKLED)
    for actions in ACTIONS, [0, 1, 0]:  # Each copy takes over the generators of an earlier one.
        for snapshot, fresh in saved:
            each = Copy(snapshot)
            assert played(copier.env_of(each), actions) == played(copy.deepcopy(fresh), actions)


def test_generators_are_reused_only_once_their_copy_is_gone():
    env, copier = started(Workshop)
    snapshot = copier.save(clone(env))
    held, dropped = Copy(snapshot), Copy(snapshot)
    kept, freed = (copier.env_of(each).np_random for each in (held, dropped))
    del dropped
    others = [Copy(snapshot) for _ in range(50)]
    taken = [copier.env_of(each).np_random for each in others]
    taken += [copier.env_of(each).noise.np_random for each in others]
    assert freed in taken and kept not in taken and len(set(taken)) == 100
    for each in others:
        played(copier.env_of(each))
    assert played(copier.env_of(held)) == played(env)


def test_a_closure_that_only_reads_a_variable_is_copied_with_the_one_that_writes_it():
    def counted():
        steps = 0

        def count(reward):
            nonlocal steps
            steps += 1
            return reward

        return wrappers.TransformReward(
            wrappers.TransformReward(Workshop(), count), lambda _: float(steps)
        )

    env, copier = started(counted)
    snapshot = copier.save(clone(env))
    for each in Copy(snapshot), Copy(snapshot):
        assert [copier.env_of(each).step(0)[1] for _ in range(3)] == [1, 2, 3]
    assert env.step(0)[1] == 1


@pytest.mark.parametrize("size", [3, 20_000])
def test_a_closures_array_is_copied_if_the_environment_holds_it_too(size):
    env = Workshop()
    env.counts = counts = np.zeros(size)

    def count():
        counts[0] += 1
        return 0.0

    env.extra = count
    env, copier = started(lambda: env)
    snapshot = copier.save(clone(env))
    for each in Copy(snapshot), Copy(snapshot):
        played(copier.env_of(each))
        assert copier.env_of(each).counts[0] == len(ACTIONS)
    assert not counts.any()


@pytest.mark.parametrize("extra", [lambda env: lambda: 0.0, lambda env: Tally()])
def test_a_copy_keeps_a_table_or_space_that_replaced_the_originals(extra):
    env = having(extra)
    env.P = {"size": 1}
    env, copier = started(lambda: env)
    other = clone(env)
    other.P, other.action_space = {"size": 2}, Discrete(5)
    each = Copy(copier.reseeded(copier.save(other), 0, 0))
    restored = copier.env_of(each)
    assert restored.P is other.P and restored.action_space == Discrete(5)
    assert restored.observation_space is env.observation_space


def simulation_of(env, costs=()):
    index = Index(env.observation_space, "observation")
    return CopySimulation(env, index, learned_actions(env.action_space), costs)


def test_a_simulations_outcome_is_that_of_stepping_deep_copies():
    simulation = simulation_of(Workshop(), ["cost"])
    rng = np.random.default_rng(0)
    with simulation.running():
        states = simulation.start(4, 0)
        fresh = [copy.deepcopy(simulation.copier.env_of(each)) for each in states.envs]
        for seed in range(12):
            rows, actions = rng.integers(4, size=4), rng.integers(2, size=4)
            # The parents stay in use every other time, while their branches are stepped.
            outcome = simulation.step(simulation.branch(states[rows]), actions, seed)
            envs = [copy.deepcopy(fresh[row]) for row in rows]
            seen, rewards, _, _, infos = zip(*map(Workshop.step, envs, actions), strict=True)
            assert outcome.rewards.tolist() == list(rewards)
            assert outcome.costs.tolist() == [[info["cost"]] for info in infos]
            assert outcome.states.masks.tolist() == [x.action_masks().tolist() for x in envs]
            for part, values in outcome.states.values.items():
                np.testing.assert_array_equal(values, [each[part] for each in seen])
            if seed % 2:
                states, fresh = outcome.states, envs


class Drawing(gym.Env):
    """The reward is a draw from one source."""

    def __init__(self, source, extra):
        self.observation_space, self.action_space = Discrete(1), Discrete(2)
        self.source, self.extra, self.noise = source, extra, Box(0, 1)
        self.python, self.legacy = random.Random(0), np.random.RandomState(0)

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        if self.source == "noise":
            return 0, float(self.noise.sample()[0]), False, False, {}
        shared = self.source == "action_space"
        source = self.action_space.np_random if shared else getattr(self, self.source)
        return 0, source.random(), False, False, {}


@pytest.mark.parametrize("extra", [None, Tally()])
@pytest.mark.parametrize("source", ["np_random", "python", "legacy", "noise", "action_space"])
def test_draws_depend_on_the_seeds_alone_in_any_process(source, extra):
    def rewards(seed, send):
        simulation = simulation_of(Drawing(source, extra))
        there = send(simulation)
        with there.running():
            states = send(there.start(1, 0)[np.zeros(5, int)])
        with simulation.running():
            roots = simulation.branch(states, seed)
            branches = simulation.branch(roots), simulation.branch(roots)
            return [simulation.step(x, np.zeros(5, int), seed).rewards.tolist() for x in branches]

    first, second = rewards(1, lambda x: x)
    assert first == second and len({*first, *rewards(2, lambda x: x)[0]}) == 10
    assert rewards(1, lambda x: pickling.loads(pickling.dumps(x)))[0] == first


def test_a_pickled_copy_holds_its_current_state():
    env, copier = started(lambda: gym.make("CartPole-v1").unwrapped)
    each = Copy(copier.save(clone(env)))
    assert played(copier.env_of(each), [1]) == played(env, [1])
    sent = pickle.loads(pickle.dumps(each))
    assert played(copier.env_of(sent)) == played(env)
