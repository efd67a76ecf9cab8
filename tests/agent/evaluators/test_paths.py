"""Rollouts that reach the same state share their further steps, and keep their own returns."""

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete

from gpmd_agent import GPMD
from gpmd_agent.evaluators import Rollout
from gpmd_agent.evaluators.rollout import paths
from gpmd_agent.regularizers import Entropy
from gpmd_envs import Simulator
from gpmd_envs.simulation.batches import StateBatch

ACTIONS, LENGTH, GAMMA = 8, 6, 0.9


class Lanes:
    """The first action picks a lane, for good. A state is the lane and the number of lanes.

    Action a costs a, and leads to lane a modulo the number of lanes. Each later step pays the lane
    plus a noise. The noise is the second draw of the step, so it depends on the size of the batch.
    """

    def __init__(self, ending=0.0):
        self.steps, self.ending = 0, ending

    def step(self, states, actions, rng):
        self.steps += len(states)
        lane, lanes = states.T
        ended, noise = rng.random(len(states)) < self.ending, rng.normal(size=len(states))
        following = np.column_stack([np.where(lane < 0, actions % lanes, lane), lanes])
        return following, np.where(lane < 0, -actions, lane + noise), ended

    def rolled_out(self, lanes, stops_when_met=False, tau=0.0, **options):
        env = Simulator(
            lambda n, rng: np.tile([-1.0, 1], (n, 1)),
            self.step,
            Box(-1, ACTIONS, (2,)),
            Discrete(ACTIONS),
            **options,
        )
        learner = GPMD(
            env, Entropy(), tau=1, gamma=GAMMA, evaluator=Rollout(network=True), memory=0, seed=0
        )._learner
        learner.sampler.stops_when_met = stops_when_met
        values = np.column_stack([-np.ones(len(lanes)), lanes]).astype(np.float32)
        states = StateBatch(values, envs=values if options else None)
        actions = np.tile(np.arange(ACTIONS), (len(lanes), 1))
        self.steps = 0
        (done,) = learner.sampler.roll_out(
            learner.iterate.policy, tau, states, actions, actions >= 0, 5, [LENGTH]
        )
        assert done.steps == self.steps
        return done


LATER = sum(GAMMA**t for t in range(1, LENGTH))  # The discounted number of steps after the first.


def test_returns_differ_by_the_true_gaps_however_many_rollouts_merge():
    lanes = np.resize(np.arange(1, ACTIONS + 1), 50)
    done = Lanes().rolled_out(lanes)
    returns, actions = done.returns[..., 0], np.arange(ACTIONS)
    expected = -actions + LATER * (actions % lanes[:, None])
    np.testing.assert_allclose(returns - returns[:, :1], np.dstack([expected] * 5), atol=1e-9)
    assert len(np.unique(returns[:, 0])) == 50 * 5  # No two roots share their noise.
    state, action, _ = np.unravel_index(done.places, returns.shape)
    assert len(done.places) == returns.size
    np.testing.assert_array_equal(done.ends.values[:, 0], action % lanes[state])
    np.testing.assert_allclose(done.discounts, GAMMA**LENGTH)


def test_merged_rollouts_take_the_steps_of_one_unless_the_state_is_hidden():
    roots = 10 * 5
    assert Lanes().rolled_out([2] * 10).steps == roots * (ACTIONS + 2 * (LENGTH - 1))
    hidden = Lanes().rolled_out([2] * 10, observe=lambda states: states)
    assert hidden.steps == roots * ACTIONS * LENGTH


def test_a_root_stops_once_all_its_rollouts_have_met():
    done = Lanes().rolled_out([1, 2], stops_when_met=True)
    state = done.places // (ACTIONS * 5)
    np.testing.assert_allclose(done.discounts, np.where(state == 0, GAMMA, GAMMA**LENGTH))
    assert done.steps == 5 * (2 * ACTIONS + 2 * (LENGTH - 1))


def test_merged_rollouts_end_together_and_each_gets_the_entropy_of_its_steps():
    plain, bonus = (Lanes(ending=0.2).rolled_out([3] * 40, tau=tau) for tau in (0.0, 1.0))
    is_going = np.isin(np.arange(plain.returns.size), plain.places).reshape(40, ACTIONS, 5)
    assert (is_going == is_going[:, :1]).all()
    assert is_going.mean() == pytest.approx(0.8**LENGTH, abs=0.1)
    gains = (bonus.returns - plain.returns)[..., 0][is_going]
    np.testing.assert_allclose(gains, LATER * np.log(ACTIONS))


@pytest.mark.parametrize("by_position", [True, False])
def test_every_path_is_in_a_batch_and_repeats_are_fewer_than_paths(by_position):
    root = np.arange(300).repeat(np.random.default_rng(0).integers(0, 20, 300))
    groups = list(paths.aligned(root, by_position))
    played = np.concatenate([batch for batches in groups for batch in batches])
    assert set(played) == set(range(len(root)))
    assert len(played) < 2 * len(root) if by_position else len(played) == len(root)
    if by_position:
        assert all((root[batches] == root[batches[0]]).all() for batches in groups)
