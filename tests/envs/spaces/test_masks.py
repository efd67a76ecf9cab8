"""Spaces and masks, judged by Gymnasium's and sb3-contrib's own reading of them."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.vector.utils import batch_space, iterate
from hypothesis import given, settings
from hypothesis import strategies as st
from sb3_contrib.common.maskable.distributions import make_masked_proba_distribution
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv

from gpmd_agent import GPMD, load
from toys import Matching, same

DTYPES, SIZES = st.sampled_from([np.int64, np.int32, np.int8]), st.integers(1, 3)
ARRAYS = st.one_of(
    st.builds(spaces.MultiDiscrete, st.lists(SIZES, min_size=1, max_size=3), DTYPES),
    st.builds(spaces.MultiBinary, SIZES),
    st.sampled_from([spaces.MultiDiscrete([2, 2]), spaces.MultiBinary(2)]),  # The sizes coincide.
)
LEAVES = ARRAYS | st.builds(spaces.Discrete, SIZES, start=st.integers(-2, 2), dtype=DTYPES)
SPACES = st.recursive(
    LEAVES | st.just(spaces.MultiDiscrete([[2, 1], [2, 2]], start=[[0, 5], [-1, 0]])),
    lambda part: st.tuples(part, part).flatmap(
        lambda two: st.sampled_from(
            [spaces.Tuple(two), spaces.Dict(list(zip("ba", two, strict=True)))]
        )
    ),
    max_leaves=2,
)
QUICK = settings(max_examples=40, deadline=None, derandomize=True, database=None)


def gymnasium_mask(space, rng):
    def flags(size):
        if np.ndim(size):
            return tuple(map(flags, size))
        return ((rng.random(size) < 0.4) | (np.arange(size) == rng.integers(size))).astype(np.int8)

    if isinstance(space, spaces.Dict):
        return {name: gymnasium_mask(part, rng) for name, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(gymnasium_mask(part, rng) for part in space)
    if isinstance(space, spaces.MultiBinary):
        return rng.integers(3, size=space.shape).astype(np.int8)
    return flags(space.nvec if isinstance(space, spaces.MultiDiscrete) else space.n)


def plain(space, action):
    return tuple(spaces.flatten(space, action).tolist())


class Masked(gym.Env):
    """Three states, each with its own mask. It notes every action that it is sent."""

    observation_space = spaces.Discrete(3)

    def __init__(self, space, masks, sent, by_method):
        self.action_space, self.masks, self.sent = space, masks, sent
        if by_method:
            self.action_masks = lambda: self.masks[self.state]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = int(self.np_random.integers(3))
        hidden = hasattr(self, "action_masks")
        return self.state, {} if hidden else {"action_mask": self.masks[self.state]}

    def step(self, action):
        self.sent.append((self.state, action))
        state, info = self.reset()
        return state, self.np_random.random(), False, len(self.sent) % 5 == 0, info


KINDS = [
    lambda make: make(),
    lambda make: DummyVecEnv([make] * 2),
    lambda make: wrappers.vector.DictInfoToList(SyncVectorEnv([make] * 2)),
    *(
        lambda make, mode=mode: SyncVectorEnv([make] * 2, autoreset_mode=mode)
        for mode in AutoresetMode
    ),
]


def check(space, masks, allowed, kind, by_method, path):
    sent = []
    agent = GPMD(kind(partial(Masked, space, masks, sent, by_method)), seed=0).learn(150)
    agent.save(path)
    unmasked = GPMD(Masked(space, [None] * 3, [], False), seed=0)
    for each, given_masks in ((agent, None), (load(path), None), (unmasked, masks)):
        for _ in range(5):
            sent += [
                (s, each.predict(s, action_masks=given_masks and masks[s])[0]) for s in range(3)
            ]
            batch = each.predict(np.arange(3), action_masks=given_masks)[0]
            sent += enumerate(iterate(batch_space(space, 3), batch))
    for state, action in sent:
        assert space.contains(action) and plain(space, action) in allowed[state]
    chances = unmasked.action_probabilities(np.arange(3), masks)
    assert (chances > 0).sum(axis=1).tolist() == list(map(len, allowed))


@pytest.mark.slow
@QUICK
@given(SPACES, st.integers(0, 99), st.sampled_from(KINDS), st.booleans())
def test_gymnasiums_masks_allow_what_its_sample_draws(
    tmp_path_factory, space, seed, kind, by_method
):
    space.seed(seed)
    rng = np.random.default_rng(seed)
    masks = [gymnasium_mask(space, rng) for _ in range(3)]
    allowed = [{plain(space, space.sample(mask)) for _ in range(600)} for mask in masks]
    check(space, masks, allowed, kind, by_method, tmp_path_factory.mktemp("masks") / "agent")


@pytest.mark.slow
@QUICK
@given(ARRAYS, st.integers(0, 99), st.sampled_from(KINDS), st.sampled_from([bool, np.int8, list]))
def test_sb3_contribs_masks_allow_what_its_distribution_draws(
    tmp_path_factory, space, seed, kind, form
):
    rng, sizes = np.random.default_rng(seed), getattr(space, "nvec", [2] * space.shape[0])
    masks = [np.concatenate(gymnasium_mask(spaces.MultiDiscrete(sizes), rng)) for _ in range(3)]
    torch.manual_seed(seed)
    allowed = []
    for mask in masks:
        theirs = make_masked_proba_distribution(space).proba_distribution(
            torch.zeros(600, len(mask))
        )
        theirs.apply_masking(np.tile(mask, (600, 1)))
        allowed.append({plain(space, action) for action in theirs.sample().numpy()})
    masks = [mask.astype(bool).tolist() if form is list else mask.astype(form) for mask in masks]
    check(space, masks, allowed, kind, True, tmp_path_factory.mktemp("masks") / "agent")


@pytest.mark.parametrize(
    ("sizes", "mask", "expected"),
    [
        ([2, 2], [[1, 0], [1, 1]], [1, 1, 0, 0]),
        ([2, 2], {(0, 0), (1, 1)}, [1, 0, 0, 1]),
        ([2, 3], [1, 0, 0, 0, 0, 1], [1, 0, 0, 0, 0, 1]),
        ([2, 3], [[0, 1], [1, 0, 1]], [0, 0, 0, 1, 0, 1]),
    ],
)
def test_nested_and_joint_masks(sizes, mask, expected):
    agent = GPMD(Masked(spaces.MultiDiscrete(sizes), [mask] * 3, [], False), seed=0).learn(50)
    assert agent.playable.tolist() == [expected] * 3


@pytest.mark.parametrize(
    "mask",
    [[1, 0, 1], [True, False], [3, 0], [0, -np.inf, 0, 0], {"a": [1, 1]}, "1011", 1, {(0, 2)}],
)
def test_a_mask_that_cannot_be_read_is_refused(mask):
    with pytest.raises(ValueError, match="cannot read the action mask"):
        GPMD(Masked(spaces.MultiBinary(2), [mask] * 3, [], False)).learn(5)


@pytest.mark.parametrize("sb3", [False, True])
def test_a_state_met_at_a_truncation_keeps_its_mask(sb3):
    make = partial(gym.make, "Taxi-v4", max_episode_steps=3)
    env = make_vec_env(make, 3) if sb3 else SyncVectorEnv([make] * 3, autoreset_mode="SameStep")
    agent, taxi = GPMD(env, seed=0).learn(1500), make().unwrapped
    met = np.flatnonzero(agent.playable.any(axis=1))
    np.testing.assert_array_equal(agent.playable[met], [taxi.action_mask(s) for s in met])


def test_an_agent_goes_on_where_a_dicts_keys_come_in_another_order(tmp_path):
    parts = [("a", spaces.Discrete(2)), ("b", spaces.Discrete(3))]
    values = [{"a": 0, "b": 2}, {"a": 1, "b": 0}]
    first, second = (spaces.Dict(each) for each in (parts, parts[::-1]))
    GPMD(Matching(first, first, values, values), gamma=0.5, seed=0).learn(100).save(tmp_path / "a")
    agent = GPMD.load(tmp_path / "a", Matching(second, second, values, values)).learn(2000)
    assert all(same(first, agent.predict(value)[0], value) for value in values)
    only_b_1_and_a_0 = [0, 1, 0, 1, 0]  # End to end, in the new order.
    assert agent.predict(values[0], action_masks=only_b_1_and_a_0)[0] == {"a": 0, "b": 1}


def test_an_action_mask_of_the_wrong_size_in_the_observation_is_refused():
    env = gym.Env()
    env.action_space = gym.spaces.Discrete(3)
    env.observation_space = gym.spaces.Dict(action_mask=gym.spaces.MultiBinary(4))
    with pytest.raises(ValueError, match="'action_mask'.* is no mask for Discrete.3.*rename it"):
        GPMD(env)
