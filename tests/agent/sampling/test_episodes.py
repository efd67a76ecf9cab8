import gymnasium as gym
import numpy as np
import pytest

from gpmd_agent import GPMD


@pytest.mark.parametrize("task", ["FrozenLake-v1", "Taxi-v4", "Blackjack-v1"])
def test_the_fast_path_takes_the_same_steps_as_the_collector(task):
    """A callback for each step needs the collector's general path."""
    seen = []
    fast = GPMD(gym.make(task), seed=0).learn(3000)
    general = GPMD(gym.make(task), seed=0).learn(3000, lambda step, _: seen.append(step["rewards"]))
    assert len(seen) == 3000 and fast.ep_info_buffer == general.ep_info_buffer
    np.testing.assert_array_equal(fast.q, general.q)
