"""``Simulator`` as a Gymnasium environment, and the tasks that are made from it."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env

from gpmd_agent import GPMD, evaluate
from gpmd_envs import Simulator

COUNTS = spaces.Box(0, 9, (2,), np.int64)


def start(n, rng):
    return rng.integers(10, size=(n, 2))


def advance(states, actions, rng):
    states[:, 0] = (states[:, 0] + actions) % 10  # In place.
    return states, states[:, 0] * 1.0, states[:, 0] == 9, {"cost": actions}


def made(step=advance, start=start, space=COUNTS, **options):
    return Simulator(start, step, space, spaces.Discrete(3), **options)


def by_parts():
    space = spaces.Dict(day=spaces.Discrete(7, start=1), heat=spaces.Box(-1, 1, (1,)))
    return Simulator(
        lambda n, rng: {"day": np.ones(n), "heat": rng.uniform(-1, 1, n)},
        lambda s, a, rng: (
            {"day": s["day"] % 7 + 1, "heat": s["heat"] / 3},
            a[0] * s["heat"][:, 0],
        ),
        space,
        spaces.Tuple([spaces.Discrete(2), spaces.Discrete(2)]),
    )


@pytest.mark.filterwarnings("ignore:.*not having a spec")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "make",
    [
        made,
        by_parts,
        lambda: made(masks=lambda s: s[:, :1] >= [0, 3, 6], max_episode_steps=5),
        lambda: gym.make("gpmd/LostSales-v0").unwrapped,
        lambda: gym.make("gpmd/CrissCross-v0").unwrapped,
    ],
)
def test_gymnasiums_checker_passes(make):
    check_env(make(), skip_render_check=True)


def test_a_step_is_one_row_of_the_batch_functions():
    env = made(masks=lambda s: s[:, :1] >= [0, 3, 6], max_episode_steps=2)
    first, info = env.reset(options={"state": [3, 4]})
    assert info["action_mask"].tolist() == env.action_masks().tolist() == [1, 1, 0]
    seen, *outcome, info = env.step(1)
    assert (first.tolist(), seen.tolist(), outcome, info["cost"]) == ([3, 4], [4, 4], [4, 0, 0], 1)
    assert env.step(0)[2:4] == (False, True) and not hasattr(made(), "action_masks")
    with pytest.raises(ValueError, match="action 3 is not in"):
        env.step(3)


def test_stable_baselines3_trains_on_it():
    from stable_baselines3 import PPO

    model = PPO("MlpPolicy", env := made(max_episode_steps=20), n_steps=64, seed=0).learn(128)
    assert model.num_timesteps == 128 and 0 <= evaluate(model, env, episodes=20).value <= 180


def test_states_and_actions_may_be_dicts_and_tuples():
    agent = GPMD(by_parts(), gamma=0.5, seed=0).learn(10_000)
    warm, cold = ({"day": 1, "heat": np.array([x], np.float32)} for x in (0.8, -0.8))
    assert (agent.predict(warm)[0][0], agent.predict(cold)[0][0]) == (1, 0)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"start": lambda n, rng: np.zeros((n, 3))}, r"start function must be numbers of shape"),
        (
            {"start": lambda n, rng: np.full((n, 2), 10)},
            r"start function gave the state \[10, 10\]",
        ),
        ({"step": lambda s, a, rng: s}, "step function must return"),
        ({"step": lambda s, a, rng: (s, 1.0)}, "rewards of the simulator's step function.*shape"),
        ({"step": lambda s, a, rng: (s, a * np.nan)}, "rewards of.*step function.*NaN"),
        ({"step": lambda s, a, rng: (s * np.nan, a)}, "states of.*step function.*NaN"),
        ({"step": lambda s, a, rng: (s * 0 + 0.5, a)}, "step function gave.*outside its space"),
        ({"step": lambda s, a, rng: (s - 10, a)}, "step function gave.*outside its space"),
        ({"step": lambda s, a, rng: (s, a, a + 2)}, "terminated of.*true or false"),
        ({"step": lambda s, a, rng: (s, a, a > 5, a > 5)}, "dict of arrays.*max_episode_steps"),
        ({"step": lambda s, a, rng: (s, a, a > 5, {"x": 1})}, r"info\['x'\].*a row for each"),
        ({"masks": lambda s: s > 0}, "flags of the simulator's masks function.*shape"),
    ],
)
@pytest.mark.parametrize("space", [COUNTS, spaces.MultiDiscrete([10, 10])])
def test_a_wrong_answer_names_the_function(parts, message, space):
    with pytest.raises(ValueError, match=message):
        GPMD(made(space=space, **parts), seed=0).learn(2000)
    with pytest.raises(ValueError, match=message):
        (env := made(space=space, **parts)).reset(seed=0)
        env.step(0)


def test_a_constant_order_costs_what_lindleys_recursion_gives():
    from scipy.stats import poisson

    left, demand = np.eye(1, 200)[0], poisson.pmf(np.arange(60), 5)
    for _ in range(2000):
        spread = np.convolve(left, demand[::-1])[59 - 4 :][:200]
        left = np.append(1 - spread[1:].sum(), spread[1:])
    exact = left @ np.arange(200) + 4 * (5 - 4)
    low, high = evaluate(
        lambda state: 4, "gpmd/LostSales-v0", average=True, max_steps=1500
    ).interval
    assert low < -exact < high < low + 0.1


def test_serving_only_class_3_leaves_it_an_mm1_queue():
    env = gym.make("gpmd/CrissCross-v0", capacity=30)
    result = evaluate(lambda state: 1, env, average=True, max_steps=4000, episodes=100)
    assert result.value == pytest.approx(-(30 + 0.3 / 0.7), abs=0.02)
