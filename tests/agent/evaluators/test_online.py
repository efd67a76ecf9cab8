"""Learning through ``reset`` and ``step`` alone."""

from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from scipy import stats

from gpmd_agent import GPMD, solve
from gpmd_agent.evaluators import Replay, Trajectory
from gpmd_agent.regularizers import Bounds, Entropy, Forbid
from gpmd_agent.sampling.counts import EmpiricalModel
from gpmd_envs import TabularEnv
from gpmd_envs.warnings import MethodWarning
from reference import catalogue, small_mdp, start_value
from toys import Corridor, Largest, Matching, Opaque, same
from write_format_4 import Tickets

EVALUATORS = ["replay", "trajectory"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "limit", "target"),
    [
        ("FrozenLake-v1", 100, 0.73),
        ("FrozenLake8x8-v1", 200, 0.84),
        ("Taxi-v4", 200, 7.5),
        ("CliffWalking-v1", 200, -13.05),
        ("CliffWalkingSlippery-v1", 200, -66.5),
    ],
)
def test_replay_solves_the_toy_text_tasks_in_30000_steps(model, task, limit, target):
    agents = [GPMD(Opaque(gym.make(task)), seed=seed).learn(30_000) for seed in range(5)]
    assert (
        np.median([model(task).episode_return(agent.policy, limit) for agent in agents]) >= target
    )
    assert all(agent.env.sent.sum() == agent.num_timesteps == 30_000 for agent in agents)


@pytest.mark.parametrize("task", ["gpmd/RiverSwim-v0", "gpmd/DeepSea-v0"])
def test_replay_finds_distant_rewards(model, task):
    for seed in range(3):
        agent = GPMD(task, evaluator="replay", seed=seed).learn(20_000)
        assert start_value(model(task), agent.policy, 0.99) == pytest.approx(
            solve(task, tol=1e-6).value
        )


@pytest.mark.slow
def test_trajectory_learns_frozen_lake(model):
    agent = GPMD("FrozenLake-v1", evaluator="trajectory", seed=0).learn(200_000)
    assert model("FrozenLake-v1").episode_return(agent.policy, 100) >= 0.70


@pytest.mark.parametrize("evaluator", ["replay", Trajectory(0.0), Trajectory(0.5)])
def test_q_is_the_policys_own_despite_truncation_and_exploration(evaluator):
    mdp, h = small_mdp(states=3, actions=2), Entropy() + Bounds(lower=[0.8, 0])
    env = wrappers.TimeLimit(TabularEnv(mdp), 2)
    agent = GPMD(env, h, tau=0.5, gamma=0.8, evaluator=evaluator, seed=0).learn(20_000)
    np.testing.assert_allclose(agent.q, solve(mdp, h, tau=0.5, gamma=0.8).q, atol=0.06)


@pytest.mark.parametrize("evaluator", [*EVALUATORS, "rollout", "exact"])
@pytest.mark.parametrize("algorithm", ["gpmd", "pmd"])
def test_every_sum_works_with_every_evaluator(evaluator, algorithm):
    mdp = small_mdp(states=4)
    for h in (sum(catalogue(0, mdp.shape).values()), Entropy() + Largest()):
        agent = GPMD(
            TabularEnv(mdp),
            h,
            tau=0.05,
            gamma=0.7,
            evaluator=evaluator,
            algorithm=algorithm,
            eps_opt=1e-5,
            seed=0,
        )
        best = solve(mdp, h, tau=0.05, gamma=0.7).value
        assert (
            best - 0.02
            < start_value(mdp, agent.learn(iterations=35).policy, 0.7, h, 0.05)
            <= best + 1e-8
        )


@pytest.mark.parametrize("evaluator", EVALUATORS)
def test_hard_rules_bind_the_exploring_policy(evaluator):
    mdp = small_mdp(states=3)
    mdp.rewards[:] = [9, 8, 0, 1]
    env = Opaque(TabularEnv(mdp))
    rules = Forbid([1, 0, 0, 0]) + Bounds(lower=[0, 0, 0.2, 0], upper=[1, 0.1, 1, 1])
    agent = GPMD(env, rules, evaluator=evaluator, seed=0)
    for steps in (100, 10_000):
        agent.learn(steps)
        sent = env.sent.sum(axis=0)
        assert sent[0] == 0
        assert (
            stats.binom.sf(sent[1] - 1, sent.sum(), 0.1)
            > 1e-3
            < stats.binom.cdf(sent[2], sent.sum(), 0.2)
        )


SPACES = [
    spaces.Discrete(3, start=-1),
    spaces.Discrete(3, start=10),
    spaces.MultiDiscrete([2, 3], start=[-1, 4]),
    spaces.MultiBinary([1, 2]),
    spaces.Box(-1, 1, (2,), np.int8),
    spaces.Tuple([spaces.Discrete(2, start=5), spaces.MultiBinary(2)]),
    spaces.Dict(
        b=spaces.Discrete(2), a=spaces.Tuple([spaces.Discrete(2), spaces.Box(3, 4, (1,), int)])
    ),
]


@pytest.mark.parametrize("space", SPACES, ids=str)
def test_every_finite_space_serves_for_observations_and_actions(space, tmp_path):
    space.seed(0)
    values = [space.sample() for _ in range(6)]
    make = partial(Matching, space, space, values, values)
    for env in (make(), SyncVectorEnv([make] * 2)):
        GPMD(env, gamma=0.5, seed=0).learn(1500).save(tmp_path / "agent")
        agent = GPMD.load(tmp_path / "agent", env)
        assert all(same(space, agent.predict(value)[0], value) for value in values)
        batched = gym.vector.utils.batch_space(space, 6)
        batch = gym.vector.utils.concatenate(
            space, values, gym.vector.utils.create_empty_array(space, 6)
        )
        assert same(batched, agent.predict(batch)[0], batch)


def test_tables_and_rules_follow_the_spaces_own_values():
    space = spaces.Discrete(3, start=-1)
    env = Matching(space, space, [1, 0, -1], [-1, 0, 1])
    agent = GPMD(env, Bounds(upper={(1, -1): 0.25}), gamma=0.5, seed=0).learn(500)
    assert list(agent.states) == list(agent.actions) == [-1, 0, 1]
    np.testing.assert_allclose(agent.policy[[0, 1, 2], [2, 1, 0]], [1, 1, 0.25])


def test_blackjack_learns_when_to_stick():
    agent = GPMD("Blackjack-v1", gamma=1, seed=0).learn(20_000)
    assert [agent.predict((total, 10, 0), deterministic=True)[0] for total in (10, 20)] == [1, 0]


def test_minigrid_is_indexed_as_states_are_met(tmp_path):
    from minigrid.wrappers import FullyObsWrapper

    env = FullyObsWrapper(gym.make("MiniGrid-Empty-5x5-v0"))
    GPMD(env, Forbid(np.arange(7) > 2), seed=0).learn(1500).save(tmp_path / "agent")
    agent, (observation, _) = GPMD.load(tmp_path / "agent", env), env.reset()
    assert len(agent.states) == len(agent.policy) == 32
    for _ in range(5):
        observation, reward, *_ = env.step(agent.predict(observation, deterministic=True)[0])
    assert reward > 0.9
    unvisited = {**observation, "image": observation["image"] + 1}
    np.testing.assert_allclose(agent.action_probabilities(unvisited), [1 / 3] * 3 + [0] * 4)
    with pytest.raises(ValueError, match="more than 5 different observations"):
        GPMD(env, evaluator=Replay(max_states=5), seed=0).learn(1000)


def test_an_observation_array_that_is_reused_is_copied():
    class Reusing(gym.ObservationWrapper):
        observation_space, buffer = spaces.Box(0, 255, (9,), np.uint8), np.zeros(9, np.uint8)

        def observation(self, observation):
            self.buffer[:] = observation
            return self.buffer

    agent = GPMD(Reusing(Corridor()), gamma=1, seed=0).learn(300)
    assert [state[0] for state in agent.states] == [0, 1, 2, 3]
    np.testing.assert_allclose(agent.q[:3].max(axis=1), [5, 3, 2], rtol=0.01)


def vector_envs(masks):
    from stable_baselines3.common.vec_env import DummyVecEnv

    makers = [partial(Corridor, masks)] * 3
    yield Corridor(masks)
    yield DummyVecEnv(makers)
    for mode in AutoresetMode:
        yield SyncVectorEnv(makers, autoreset_mode=mode)
        yield AsyncVectorEnv(makers, autoreset_mode=mode, context="fork")


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("masks", ["info", "method"])
@pytest.mark.parametrize("evaluator", EVALUATORS)
def test_masks_are_obeyed_and_no_transition_joins_two_episodes(masks, evaluator):
    for env in vector_envs(masks):
        agent = GPMD(env, gamma=0.9, evaluator=evaluator, seed=0).learn(1000)
        counts, states = agent._learner.sampler.counts, [*agent._learner.problem.rows, "end"]
        assert np.flatnonzero(counts.truncations).tolist() == [states.index(3)]
        model = EmpiricalModel(replace(counts, truncations=np.zeros(0)), (4, 3))  # As it was seen.
        seen = {
            (states[pair // 3], pair % 3, states[to])
            for pair, to in zip(model.pairs, model.targets, strict=True)
        }
        expected = {
            (0, 0, 1),
            (0, 1, 1),
            (0, 2, 1),
            (1, 0, 2),
            (1, 1, 2),
            (2, 0, 3),
            (2, 1, "end"),
            (2, 2, "end"),
        }
        assert seen == expected and model.starts[1:].sum() == 0
        assert 1000 <= agent.num_timesteps == model.n.sum() <= 1002
        assert agent.policy[1, 2] == 0 and agent.predict([0, 1, 2], deterministic=True)[
            0
        ].tolist() == [2, 1, 2]
        env.close()


def test_masks_that_vary_are_obeyed_as_they_come():
    class Moody(Corridor):
        def _mask(self):
            return np.arange(3) == self.steps % 7 % 3

    agent = GPMD(Moody(), seed=0).learn(500)  # The environment asserts its mask at each step.
    assert [agent.predict(0, action_masks=mask)[0] for mask in np.eye(3)] == [0, 1, 2]


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (
            lambda env: wrappers.TransformReward(env, lambda r: np.nan),
            "reward of state 0, action . is nan",
        ),
        (
            lambda env: wrappers.TransformObservation(env, lambda s: 2 * s, None),
            "observation 4 is outside its space",
        ),
        (
            lambda env: wrappers.TransformObservation(env, lambda s: s / 2, None),
            "observation 0.5 is outside its space",
        ),
    ],
)
def test_a_faulty_environment_gets_a_clear_error(wrap, message):
    with pytest.raises(ValueError, match=message):
        GPMD(wrap(Corridor()), seed=0).learn(100)


@pytest.mark.parametrize("evaluator", EVALUATORS)
def test_what_was_learned_survives_an_exception(tmp_path, evaluator):
    class Fragile(Corridor):
        def step(self, action):
            if self.steps == 1001:
                raise RuntimeError("the plant tripped")
            return super().step(action)

    agent = GPMD(Fragile(), evaluator=evaluator, seed=0)
    with pytest.raises(RuntimeError, match="tripped"):
        agent.learn(5000)
    agent.save(tmp_path / "agent")
    loaded = GPMD.load(tmp_path / "agent", Corridor())
    assert loaded.num_timesteps == 1001 and loaded.predict(0, deterministic=True)[0] == 2
    assert loaded.learn(99)._learner.sampler.model().n.sum() == 1100


def test_memory_follows_the_transitions_seen(tmp_path):
    env = Matching(spaces.Discrete(10**6), spaces.Discrete(2), [3, 999_999], [0, 1])
    agent = GPMD(env, seed=0).learn(20_000)
    assert len(agent._learner.sampler.counts.keys) == 8
    assert agent.policy[[3, 4, 999_999]].tolist() == [[1, 0], [0.5, 0.5], [0, 1]]


@pytest.mark.parametrize("steps", [2200, 2400])
def test_a_network_that_replaces_a_table_near_the_end_of_a_run_still_learns(steps):
    with pytest.warns(MethodWarning, match="network"):
        agent = GPMD(Tickets(), gamma=0.5, seed=0).learn(steps)
    assert agent.num_timesteps <= steps
    # Action 1 pays if the first number is above 500, and costs otherwise.
    actions, _ = agent.predict([[50, 500], [950, 500]], deterministic=True)
    assert actions.tolist() == [0, 1]
