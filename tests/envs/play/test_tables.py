import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.utils.env_checker import check_env
from quantecon.markov import DiscreteDP
from scipy import stats

from gpmd_envs import TabularEnv, TabularMDP
from reference import continuing, small_mdp

TASKS = [
    f"gpmd/{name}-v0"
    for name in ("RandomMDP", "ConstrainedMDP", "RiverSwim", "DeepSea", "Inventory")
]


@pytest.mark.parametrize("task", TASKS)
def test_tasks_pass_both_checkers_and_render(task):
    from stable_baselines3.common.env_checker import check_env as sb3_check_env

    env = gym.make(task, render_mode="ansi")
    check_env(env.unwrapped)
    sb3_check_env(env)
    env.reset(seed=0, options={"state": 1})
    before = env.render()
    env.reset(options={"state": 2})
    assert before != env.render() and env.spec.max_episode_steps


def test_the_random_mdp_is_the_papers():
    mdp = gym.make("gpmd/RandomMDP-v0").unwrapped.mdp
    matrix = mdp.transitions
    assert (
        mdp.shape == (200, 50)
        and set(np.diff(matrix.indptr)) == {20}
        and set(matrix.data) == {0.05}
    )
    assert stats.chisquare(np.bincount(matrix.indices)).pvalue > 1e-3
    state_factor = mdp.rewards.max(axis=1, keepdims=True)
    assert stats.kstest(state_factor.ravel(), "uniform").pvalue > 1e-3
    assert (mdp.rewards / state_factor).mean() == pytest.approx(0.51, abs=0.01)


def test_only_mdp_seed_changes_the_model():
    first, second, other = (
        gym.make(TASKS[0], n_states=30, n_actions=3, mdp_seed=s) for s in (1, 1, 2)
    )
    first.reset(seed=5), second.reset(seed=6)
    assert first.unwrapped.P == second.unwrapped.P != other.unwrapped.P


def test_caps_sit_on_optimal_actions_and_cost_one():
    env = gym.make("gpmd/ConstrainedMDP-v0")
    mdp, caps = env.unwrapped.mdp, env.unwrapped.caps
    best = DiscreteDP(mdp.rewards, continuing(mdp), 0.9).solve().sigma
    capped = np.argwhere(caps < np.inf)
    assert len(capped) == 10 and set(caps[caps < np.inf]) == {0.1}
    for state, action in capped:
        assert best[state] == action
        for taken, cost in ((action, 1), ((action + 1) % 50, 0)):
            env.reset(options={"state": state})
            assert env.step(taken)[4]["cost"] == cost


def test_a_task_too_large_for_memory_is_refused_at_once():
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB"):
        gym.make(TASKS[0], n_states=10**9)


def test_an_unavailable_action_is_an_error():
    env = TabularEnv(small_mdp(actions=2, available=[[1, 0]] * 6))
    assert env.reset(options={"state": 3})[1]["action_mask"].tolist() == [1, 0]
    with pytest.raises(ValueError, match="state 3, action 1 is not available"):
        env.step(1)


@pytest.mark.parametrize("task", [*TASKS, "FrozenLake-v1"])
def test_real_steps_agree_with_the_table(task):
    """A wrapper that overrides ``step`` is not trusted, so reading it compares 8,000 real steps."""
    core = gym.make(task).unwrapped
    mdp = TabularMDP.from_env(wrappers.TransformReward(wrappers.TimeLimit(core, 50), lambda r: r))
    listed = [
        [sum(p * r for p, _, r, _ in row) for row in rows.values()] for rows in core.P.values()
    ]
    np.testing.assert_allclose(mdp.rewards, listed, atol=1e-12)


def test_repeated_successors_keep_their_own_rewards(model):
    mdp = model("CliffWalkingSlippery-v1")  # From the start, "up" may slip left or off the cliff.
    assert mdp.transitions[[36 * 4], [36]] == pytest.approx(2 / 3)
    assert mdp.rewards[36, 0] == pytest.approx(-34) and mdp.reward_range == (-100, -1)


class Biased(gym.ActionWrapper):
    def action(self, action):
        return 0 if self.np_random.random() < 0.3 else action


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: wrappers.TransformReward(gym.make("FrozenLake8x8-v1"), lambda r: 2 * r),
            "reward 2",
        ),
        (lambda: gym.make("Taxi-v4", fickle_passenger=True), "does not list"),
        (
            lambda: wrappers.TransformObservation(
                gym.make("FrozenLake-v1"), lambda s: 15 - s, None
            ),
            "began in state 15",
        ),
        (
            lambda: Biased(
                TabularEnv(
                    TabularMDP(
                        np.tile([[0.9, 0.1], [0.1, 0.9]], (2, 1, 1)), np.ones((2, 2)), layout="SAS"
                    )
                )
            ),
            "frequencies",
        ),
        (lambda: gym.make("Blackjack-v1"), "no transition table"),
    ],
)
def test_a_table_that_lies_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        TabularMDP.from_env(make())


def test_reading_a_table_takes_a_wrappers_masks_and_leaves_the_env_alone():
    from sb3_contrib.common.wrappers import ActionMasker

    counted = wrappers.RecordEpisodeStatistics(gym.make("Taxi-v4"))
    mdp = TabularMDP.from_env(
        ActionMasker(counted, lambda env: env.unwrapped.action_mask(env.unwrapped.s))
    )
    np.testing.assert_array_equal(
        mdp.available, [counted.unwrapped.action_mask(s) for s in range(500)]
    )
    assert counted.episode_count == 0
