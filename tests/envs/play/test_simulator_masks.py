"""The forms in which a ``Simulator`` takes masks, and gives them to others."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from gymnasium.vector import SyncVectorEnv
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import DummyVecEnv

from gpmd_agent import GPMD, distill, evaluate
from gpmd_envs import Simulator

pytestmark = pytest.mark.filterwarnings("ignore::gpmd_envs.warnings.GPMDWarning")


def rows(*flags):
    return lambda states: np.tile(flags, (len(states), 1))


def made(space, masks, sent=None, **options):
    def step(states, actions, rng):
        if sent is not None:
            sent.update(map(tuple, actions.tolist()))
        return rng.integers(2, size=len(states)), rng.random(len(states))

    def start(n, rng):
        return rng.integers(2, size=n)

    return Simulator(start, step, Discrete(2), space, masks=masks, max_episode_steps=5, **options)


def parts(states):
    return rows(1, 0, 1)(states), rows(0, 1)(states)


PAIR = Discrete(3), Discrete(2)
FORMS = {
    "whole": (MultiDiscrete([3, 2]), rows(0, 1, 0, 0, 0, 1), [1, 5]),
    "tuple": (MultiDiscrete([3, 2]), parts, [1, 5]),
    "end to end": (MultiDiscrete([3, 2]), rows(1, 0, 1, 0, 1), [1, 5]),
    "lists": (MultiDiscrete([3, 2]), lambda s: [[1, 0, 1, 0, 1]] * len(s), [1, 5]),
    "joint": (MultiDiscrete([3, 2]), rows(1, 0, 0, 0, 0, 1), [0, 5]),
    "widths coincide": (MultiDiscrete([2, 2]), rows(0, 0, 1, 1), [2, 3]),
    "widths coincide, joint": (MultiDiscrete([2, 2]), rows(0, 1, 1, 0), [1, 2]),
    "widths coincide, tuple": (
        MultiDiscrete([2, 2]),
        lambda s: (rows(0, 1)(s), rows(1, 0)(s)),
        [2],
    ),
    "Tuple": (Tuple(PAIR), parts, [1, 5]),
    "Tuple, one part free": (Tuple(PAIR), lambda s: (None, parts(s)[1]), [1, 3, 5]),
    "Dict": (Dict(a=PAIR[0], b=PAIR[1]), lambda s: {"b": parts(s)[1], "a": parts(s)[0]}, [1, 5]),
    "bits": (MultiBinary(3), rows(1, 2, 0), [4, 6]),
    "bits, end to end": (MultiBinary(3), rows(0, 1, 1, 1, 1, 0), [4, 6]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_mask_is_read_alike_by_all_its_readers(form):
    space, masks, allowed = FORMS[form]
    env = made(space, masks)
    info = env.reset(seed=0)[1]
    unmasked = GPMD(made(space, None), seed=0)
    for p in (
        GPMD(env, seed=0).action_probabilities(0),
        GPMD(env, memory=1, seed=0).action_probabilities(0),
        unmasked.action_probabilities(0, env.action_masks()),
        unmasked.action_probabilities(0, info["action_mask"]),
    ):
        assert np.flatnonzero(p).tolist() == allowed


def test_a_tuple_of_masks_comes_back_as_gymnasium_samples_with():
    env = made(MultiDiscrete([3, 2], seed=0), parts)
    mask = env.reset(seed=0)[1]["action_mask"]
    assert {tuple(env.action_space.sample(mask)) for _ in range(50)} == {(0, 1), (2, 1)}


def test_a_grid_takes_flags_for_each_dimension():
    env = made(Box(0, 1, (2,)), parts)
    for each in env, gym.Wrapper(env), gym.wrappers.TransformReward(env, abs):
        agent = GPMD(each, action_levels=[3, 2], gamma=0.5, seed=0).learn(200)
        assert np.flatnonzero(agent.playable[0]).tolist() == [1, 5]


def test_actions_by_component_take_a_tuple_of_masks():
    env = made(MultiDiscrete([3] * 12), lambda s: (parts(s)[0],) * 12)
    assert (GPMD(env, seed=0).action_probabilities(0) > 0).tolist() == [1, 0, 1] * 12


@pytest.mark.parametrize("sizes", [[2, 2], [3, 2]])
@pytest.mark.parametrize(
    "wrapped",
    [
        lambda make: gym.wrappers.TransformReward(make(), abs),
        lambda make: SyncVectorEnv([make] * 2, autoreset_mode="SameStep"),
        lambda make: DummyVecEnv([make] * 2),
    ],
)
def test_a_joint_mask_holds_where_the_simulator_is_stepped_as_an_environment(sizes, wrapped):
    diagonal = np.eye(*sizes, dtype=bool).ravel()  # State 1's mask can be split, and this cannot.
    first_is_0 = np.arange(len(diagonal)) < 2
    sent = set()

    def make():
        return made(MultiDiscrete(sizes), lambda s: np.array([diagonal, first_is_0])[s], sent)

    agent = GPMD(wrapped(make), gamma=0.5, seed=0).learn(300)
    np.testing.assert_array_equal(agent.playable, [diagonal, first_is_0])
    assert sent == {(0, 0), (0, 1), (1, 1)}


def test_a_joint_mask_whose_width_coincides_reaches_a_baseline_and_a_tree_as_it_is():
    space, masks, allowed = FORMS["widths coincide, joint"]
    env = made(space, masks)
    free = GPMD(made(space, None), seed=0)
    assert np.flatnonzero(GPMD(env, baseline=free).action_probabilities(0)).tolist() == allowed
    env = Simulator(
        lambda n, rng: np.zeros(n, int),
        lambda states, actions, rng: (states, actions @ [2.0, 1.0], True),
        Discrete(2),
        space,
        masks=masks,
    )
    tree = distill(GPMD(env, seed=0).learn(500), env, leaves=1, total_timesteps=500, episodes=10)
    assert tree.evaluation.value == 2 and tree.predict(0)[0].tolist() == [1, 0]


@pytest.mark.parametrize("form", ["whole", "tuple", "widths coincide", "bits"])
def test_maskable_ppo_keeps_the_masks(form):
    space, masks, allowed = FORMS[form]
    sent = set()
    env = made(space, masks, sent)
    model = MaskablePPO("MlpPolicy", env, n_steps=32, batch_size=32, n_epochs=1, seed=0).learn(32)
    wanted = {GPMD(env).actions[number] for number in allowed}
    assert sent == wanted
    for source in env, gym.wrappers.TransformReward(env, abs):
        sent.clear()
        evaluate(model, source, episodes=10, deterministic=False)
        assert sent == wanted


@pytest.mark.parametrize("form", ["joint", "widths coincide, joint"])
def test_a_mask_that_cannot_be_split_is_an_error_for_maskable_ppo(form):
    env = made(*FORMS[form][:2])
    model = MaskablePPO("MlpPolicy", env, n_steps=32, batch_size=32, seed=0)
    with pytest.raises(ValueError, match="cannot be split"):
        model.learn(32)
    with pytest.raises(ValueError, match="cannot be split"):
        evaluate(model, env, episodes=10)


@pytest.mark.parametrize(
    ("masks", "reason"),
    [
        (rows(1, 1, 1, 1), "4 entries, not 6 for the actions, or 5 for their parts"),
        (lambda s: parts(s)[::-1], r"parts have \[2, 3\] entries, not \[3, 2\]"),
        (lambda s: (rows(1, 1, 1)(s),) * 2, "6 entries"),
        (lambda s: parts([0] * 7), "7 rows"),
        (lambda s: None, "got None"),
    ],
)
def test_a_mask_of_another_shape_is_refused(masks, reason):
    with pytest.raises(ValueError, match=f"masks function.*{reason}"):
        made(MultiDiscrete([3, 2]), masks).reset()


def test_a_mask_inside_the_observation_holds_while_learning():
    def start(n, rng):
        x = rng.random((n, 1))
        return {"x": x, "action_mask": np.hstack([x >= 0, x > 0.5])}

    def step(states, actions, rng):
        assert states["action_mask"][np.arange(len(actions)), actions].all()
        return start(len(actions), rng), 1.0 * actions, True

    space = Dict(x=Box(0, 1, (1,)), action_mask=MultiBinary(2))
    env = Simulator(start, step, space, Discrete(2))
    agent = GPMD(env, seed=0).learn(2000)
    assert evaluate(agent, env, baseline=lambda _: 1).gain == pytest.approx(0, abs=0.02)
