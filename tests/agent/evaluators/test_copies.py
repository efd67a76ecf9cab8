"""Copies of an environment, their random generators, and what workers do to the user's code."""

import random
import subprocess
import sys
import weakref
from functools import partial
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Discrete
from gymnasium.wrappers import TransformReward

from gpmd_agent import GPMD
from gpmd_agent.evaluators import Rollout
from gpmd_agent.regularizers import Forbid
from gpmd_envs.play import snapshots
from gpmd_envs.play.copies import clone
from gpmd_envs.play.snapshots import Copier, Copy

LENGTH = 60  # Beyond the walks that check a copy.


class Walk(gym.Env):
    """Walk on, or take 1 and stop."""

    observation_space, action_space = Discrete(LENGTH + 1), Discrete(2)

    def __init__(self):
        self.at = [0]

    def reset(self, *, seed=None, options=None):
        self.at[0] = 0
        return 0, {}

    def step(self, action):
        self.at[0] += int(action)
        return self.at[0], float(not action), not action or self.at[0] == LENGTH, False, {}


def bonus(at, reward):
    return reward + 100 * (at[0] == LENGTH)


def counting(core):
    steps = 0

    def reward(r):
        nonlocal steps
        steps += 1
        return bonus([steps], r)

    def reset(**arguments):
        nonlocal steps
        steps = 0
        return inner(**arguments)

    inner, core.reset = core.reset, reset
    return reward


READERS = {
    "closure": lambda core: lambda r: bonus(core.at, r),
    "closure on a part": lambda core: (lambda at: lambda r: bonus(at, r))(core.at),
    "default": lambda core: lambda r, core=core: bonus(core.at, r),
    "in a partial": lambda core: partial(lambda f, r: f(r), lambda r: bonus(core.at, r)),
    "built-in method": lambda core: (lambda copy: lambda r: bonus(copy(), r))(core.at.copy),
    "own state": counting,
}


@pytest.mark.parametrize("reader", READERS)
def test_a_function_in_a_copy_reads_the_copy(reader):
    core = Walk()
    env, onwards = TransformReward(core, READERS[reader](core)), Forbid([True, False])
    assert GPMD(env, onwards, evaluator="rollout", seed=0).learn(6000).q[0, 1] == pytest.approx(
        100 * 0.99 ** (LENGTH - 1)
    )


@pytest.mark.parametrize("reader", [None, *READERS])
def test_copies_made_in_bulk_go_on_alike_and_apart(reader):
    env = core = Walk()
    core.alias = core.np_random
    if reader:
        env = TransformReward(core, READERS[reader](core))
    env.reset()
    copier = Copier(env)
    snapshot = copier.save(clone(env))
    held = [Copy(snapshot) for _ in range(4)]
    copies = list(map(copier.env_of, held))
    assert {sum(each.step(1)[1] for _ in range(LENGTH)) for each in copies} == {100 * bool(reader)}
    assert core.at == [0] and all(x.unwrapped.alias is x.unwrapped.np_random for x in copies)
    assert len({each.unwrapped.np_random.random() for each in (*copies, env)}) == 1


def test_the_check_sees_state_that_the_copies_of_a_snapshot_share(monkeypatch):
    class Counting(Walk):
        def step(self, action):
            self.tally.calls += 1
            return 0, float(self.tally.calls), False, False, {}

    env = Counting()
    env.tally = SimpleNamespace(calls=0)
    GPMD(env, evaluator="rollout")
    monkeypatch.setattr(snapshots, "_IMMUTABLE", snapshots._IMMUTABLE | {SimpleNamespace})
    with pytest.raises(ValueError, match="share their state"):
        GPMD(env, evaluator="rollout")


CORE = Walk()
AT = CORE.at


class ReadsGlobal(gym.RewardWrapper):
    def reward(self, reward):
        return bonus(CORE.at, reward) if self.unwrapped.at[0] == LENGTH else reward


@pytest.mark.parametrize(
    "make",
    [
        lambda: TransformReward(CORE, lambda r: bonus(CORE.at, r)),
        lambda: TransformReward(CORE, lambda r: bonus(AT, r)),
        lambda: ReadsGlobal(CORE),
        lambda: TransformReward(CORE, lambda r, core=weakref.ref(CORE): bonus(core().at, r)),  # noqa: B008
    ],
)
def test_a_copy_that_would_read_the_original_is_refused(make):
    with pytest.raises(ValueError, match="still use the original.*restart="):
        GPMD(make(), evaluator="rollout")


def betting(source):
    """Made here, so that it is sent to workers whole."""
    from scipy.stats import bernoulli

    enclosed = np.random.default_rng(0)

    class Bet(gym.Env):
        def __init__(self):
            self.observation_space, self.action_space = Discrete(1), Discrete(2)
            self.frozen, self.own = bernoulli(0.5), bernoulli(0.5)
            self.own.random_state = 0
            self.nested = {"rng": [random.Random(0)]}

        def reset(self, *, seed=None, options=None):
            return 0, {}

        def step(self, action):
            draw = {
                "space": self.action_space.sample,
                "frozen": self.frozen.rvs,
                "frozen with a seed": self.own.rvs,
                "nested": self.nested["rng"][0].random,
                "enclosed": enclosed.random,
            }[source]
            return 0, float(draw()) if action else 0.5, True, False, {}

    return Bet()


@pytest.mark.parametrize("restart", [None, lambda env, observation: None])
@pytest.mark.parametrize("source", ["space", "frozen", "frozen with a seed", "nested", "enclosed"])
def test_draws_depend_on_the_seed_alone_wherever_the_generator_is(source, restart):
    def q(seed, jobs):
        evaluator = Rollout(100, 1, shared=False, restart=restart, jobs=jobs)
        return GPMD(betting(source), evaluator=evaluator, seed=seed).learn(iterations=1).q[0, 1]

    assert q(0, 2) == (alone := q(0, 1))
    assert any(q(seed, 1) != alone for seed in range(1, 5))  # Two seeds can agree by chance.
    assert alone == pytest.approx(0.5, abs=0.15)


def test_rollouts_leave_the_users_generators_as_they_were():
    env = betting("space")
    env.action_space.seed(3)
    GPMD(env, evaluator="rollout", seed=0).learn(500)
    assert env.action_space.np_random.random() == np.random.default_rng(3).random()


SCRIPT = """
import copy, pickle, gymnasium as gym
from gpmd_agent import GPMD
from gpmd_agent.evaluators import Rollout

class Shop(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(3)
    def reset(self, *, seed=None, options=None):
        return 0, {}
    def step(self, action):
        return 0, float(action == BEST), True, False, {}

for BEST in range(3):
    agent = GPMD(Shop(), evaluator=Rollout(jobs=2), seed=0).learn(1500)
    copy.deepcopy(agent), pickle.loads(pickle.dumps(agent))
    print(agent.policy[0].argmax(), end="")
"""


def test_workers_and_pickles_leave_a_scripts_classes_reading_its_globals():
    assert subprocess.check_output([sys.executable, "-c", SCRIPT], text=True) == "012"
