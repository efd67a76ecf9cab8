import multiprocessing
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest

from gpmd_agent import GPMD, solve
from gpmd_agent.evaluators import Rollout
from gpmd_agent.regularizers import Entropy, LogBarrier, Tsallis
from gpmd_envs import TabularEnv, TabularMDP
from gpmd_envs.numerics import compiled
from reference import evaluate, small_mdp, start_value

TARGETS = [
    ("FrozenLake-v1", 100, 0.73),
    ("FrozenLake8x8-v1", 200, 0.85),
    ("Taxi-v4", 200, 7.85),
    ("CliffWalking-v1", 200, -13.05),
]


@pytest.mark.slow
@pytest.mark.parametrize(("task", "limit", "target"), TARGETS)
def test_the_defaults_solve_the_toy_text_tasks(model, task, limit, target):
    agent = GPMD(task, evaluator="rollout", seed=0).learn()
    assert model(task).episode_return(agent.policy, limit) >= target


@pytest.mark.parametrize("factor", [1e-3, 1e3])
@pytest.mark.parametrize(("task", "limit", "target"), TARGETS[::3])
def test_the_scale_of_the_rewards_does_not_matter(model, task, limit, target, factor):
    env = gym.make(task)
    for actions in env.unwrapped.P.values():
        for outcomes in actions.values():
            outcomes[:] = [(p, s, factor * r, ends) for p, s, r, ends in outcomes]
    agent = GPMD(env, evaluator="rollout", seed=1).learn()
    assert model(task).episode_return(agent.policy, limit) >= target


@pytest.mark.slow
@pytest.mark.parametrize("task", ["gpmd/RandomMDP-v0", "gpmd/ConstrainedMDP-v0"])
def test_the_papers_tasks_are_solved_and_certified_within_their_caps(task):
    env = gym.make(task)
    mdp, caps = env.unwrapped.mdp, getattr(env.unwrapped, "caps", np.inf)
    h, inside = Tsallis() if caps is np.inf else LogBarrier(caps), []
    agent = GPMD(env, h, tau=1e-3, gamma=0.9, seed=0)
    agent.learn(callback=lambda agent: inside.append((agent.policy < caps).all()))
    best = solve(mdp, h, tau=1e-3, gamma=0.9).value
    gap = best - start_value(mdp, agent.policy, 0.9, h, 1e-3)
    assert gap <= 0.002 * best and all(inside) and len(inside) == len(agent.history)
    assert gap <= agent.certificate.gap < 0.1 * best and agent.num_timesteps <= 1e9


@pytest.mark.parametrize(
    "evaluator",
    [
        Rollout(),
        Rollout(5000, 3),
        Rollout(3000, 60, shared=False),
        Rollout(eps_eval=0.5),
        Rollout(eps_eval=0.5, shared=False),
    ],
)
@pytest.mark.parametrize("gamma", [0.7, 1.0])
def test_the_true_error_is_within_the_reported_eps_eval(evaluator, gamma):
    mdp = small_mdp(2, terminal=[0, 0, 0, 1, 1, 1]) if gamma == 1 else small_mdp(2)
    agent = GPMD(TabularEnv(mdp), Entropy(), tau=0.1, gamma=gamma, evaluator=evaluator, seed=0)
    for _ in range(2 if evaluator.eps_eval else 30):
        q = evaluate(mdp, agent.policy, gamma, Entropy(), 0.1)[1]
        record = agent.learn(iterations=1).history[-1]
        error = np.abs(agent.q - q).max()
        assert 0 < error <= record["eps_eval"] <= (evaluator.eps_eval or np.inf)
        if record["horizon"] > 3 and record["rollouts"] > 10:  # Noise, not truncation, dominates.
            assert error / 6 < record["standard_error"] < 20 * error


def test_the_plain_form_takes_exactly_n_rollouts_of_h_steps_from_every_pair():
    agent = GPMD(TabularEnv(small_mdp()), evaluator=Rollout(7, 11, shared=False)).learn(
        iterations=3
    )
    assert agent.num_timesteps == 3 * 24 * 7 * 11


def test_an_accuracy_beyond_the_budget_is_refused_before_sampling():
    agent = GPMD(TabularEnv(small_mdp()), evaluator=Rollout(eps_eval=1e-3))
    for limits in ({"total_timesteps": 10**6}, {"iterations": 1}, {}):
        with pytest.raises(ValueError, match="eps_eval=0.001 takes .* and the step limit is"):
            agent.learn(**limits)
    assert agent.num_timesteps == 0


def test_the_budget_is_used_but_never_exceeded(model):
    agent = GPMD(TabularEnv(model("Taxi-v4")), seed=0)
    with pytest.warns(UserWarning, match="too few for one iteration"):
        agent.learn(500)
    for budget in (2_000_000, 777_777):
        before = agent.num_timesteps
        left = budget - (agent.learn(budget).num_timesteps - before)
        sampler = agent._learner.sampler
        # What is left would not pay for the next pair's draws.
        assert 0 <= left < sampler.draws[sampler.done] < budget / 100


def trained(seed=0):
    return GPMD("gpmd/RandomMDP-v0", Tsallis(), tau=1e-3, gamma=0.9, seed=seed).learn(10**7).q


def test_a_seed_gives_one_result_on_any_number_of_threads(monkeypatch):
    results = []
    for threads in (1, 2, 5):
        monkeypatch.setattr(compiled, "thread_count", lambda threads=threads: threads)
        results.append(trained())
    assert all(np.array_equal(results[0], other) for other in results[1:])
    assert not np.array_equal(results[0], trained(seed=1))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_can_use_the_kernels_after_its_parent():
    expected = trained()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(trained).get(timeout=120), expected)


def test_memory_does_not_grow_with_the_number_of_rollouts():
    env, peaks = TabularEnv(TabularMDP(np.ones((1, 1, 1)), [[1.0]])), []
    for rollouts in (10, 200_000, 4_000_000):  # The first run only loads the kernels.
        agent = GPMD(env, evaluator=Rollout(rollouts, 3))
        tracemalloc.start()
        agent.learn(iterations=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


@pytest.mark.parametrize(("task", "target"), [("FrozenLake8x8-v1", 0.84), ("Taxi-v4", 7.5)])
def test_two_million_steps_are_enough(model, task, target):
    agents = (GPMD(TabularEnv(model(task)), seed=seed).learn(2_000_000) for seed in range(3))
    assert np.median([model(task).episode_return(x.policy, 200) for x in agents]) >= target
