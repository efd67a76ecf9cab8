"""Multi-step returns, against their sums written out."""

import numpy as np
import pytest

from gpmd_agent.evaluators.network.replay_buffer import ReplayBuffer
from gpmd_agent.sampling.returns import multistep_returns, on_policy_returns


def test_the_recursion_is_the_sum_of_traced_temporal_differences():
    rewards, next_v, traces, q = np.random.default_rng(0).random((4, 8))
    discounts = np.full(8, 0.9)
    following = np.array([2, 3, 4, 5, 6, 7, 0, 0])  # Two episodes, interleaved.
    returns = multistep_returns(rewards, discounts, next_v, following, traces, q)
    errors = rewards + discounts * next_v - q
    for t in range(8):
        weights = np.cumprod([1.0, *(0.9 * traces[t + 2 :: 2])])
        assert returns[t] == pytest.approx(q[t] + weights @ errors[t::2])


def test_a_return_leaves_out_its_first_penalty_and_stops_at_a_termination():
    rewards, penalties = np.array([1.0, 2, 4, 8, 16]), np.array([0.1, 0.2, 0.3, 0.4, 0.5])
    discounts = np.array([0.5, 0.5, 0.5, 0.5, 0.0])
    returns = on_policy_returns(rewards, discounts, penalties, np.array([3, 2]), np.array([7.0, 9]))
    assert returns == pytest.approx([1 + (2 - 0.2) / 2 + (4 - 0.3) / 4 + 7 / 8, 8 + (16 - 0.5) / 2])


@pytest.mark.parametrize("reloaded", [False, True])
def test_windows_keep_to_one_episode_as_the_buffer_wraps_around(reloaded):
    buffer, rules = ReplayBuffer(23, 1, (1, 1), 1), np.zeros((1, 1))
    numbers = [0, 0]
    for t in range(100):  # Two environments take turns, and each episode has ten steps.
        number = numbers[t % 2] if t % 20 > 1 else buffer.observe(np.array([t]), rules)
        numbers[t % 2] = buffer.observe(np.array([t + 2]), rules)
        buffer.add(number, numbers[t % 2], t, [t], 0.9, 0.0, True)
    if reloaded:
        state, buffer = buffer.state(), ReplayBuffer(23, 1, (1, 1), 1)
        buffer.restore(state)
    windows = buffer.sample(np.random.default_rng(0), 500, 3)
    # The 23 observations are the 22 of the last two episodes, and the end of the one before.
    assert set(windows.actions[:, 0]) == set(range(80, 100)) and len(buffer) == 20
    rewards = np.split(windows.rewards[:, 0], windows.lengths.cumsum()[:-1])
    for first, steps, last in zip(windows.actions[:, 0], rewards, windows.last_inputs, strict=True):
        expected = list(range(first, first // 20 * 20 + 20, 2))[:3]
        assert steps.tolist() == expected and last == expected[-1] + 2
