"""After ``set_env``, an agent claims nothing that only the old environment showed."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Discrete

from gpmd_agent import GPMD, Budget
from gpmd_agent.evaluators import Rollout
from gpmd_envs import Simulator

pytestmark = pytest.mark.filterwarnings("ignore")


class Shop(gym.Env):
    """The states are drawn at random, action a earns ``pay[a]``, and one action may be masked."""

    observation_space = action_space = Discrete(3)

    def __init__(self, pay, banned=None):
        self.pay, self.banned = pay, banned

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self._draw()

    def step(self, action):
        assert action != self.banned
        state, info = self._draw()
        return state, self.pay[action], False, False, info

    def _draw(self):
        info = {} if self.banned is None else {"action_mask": np.arange(3) != self.banned}
        return int(self.np_random.integers(3)), info


def simulator(pay, banned=None, states=3, price=1.0):
    def start(n, rng):
        return rng.integers(states, size=n)

    def step(state, action, rng):
        assert (action != banned).all() and (state < states).all()
        return start(len(state), rng), np.take(pay, action), False, {"cost": price * action}

    def masks(state):
        return np.tile(np.arange(3) != banned, (len(state), 1))

    return Simulator(start, step, Discrete(3), Discrete(3), masks=masks)


KINDS = {
    "replay": (Shop, "replay"),
    "trajectory": (Shop, "trajectory"),
    "copies": (Shop, "rollout"),
    "restarts": (Shop, Rollout(restart=lambda env, state: None)),
    "batches": (simulator, "rollout"),
}


def true_gap(agent, pay):
    return 2 * (max(pay) - (agent.policy @ pay).mean())


@pytest.mark.parametrize("banned", [0, None])
@pytest.mark.parametrize("kind", KINDS)
def test_an_action_that_only_the_old_environment_masked_is_learned(kind, banned, tmp_path):
    make, evaluator = KINDS[kind]
    pay = [0.0, 0.5, 1.0]
    agent = GPMD(make(pay, 2), gamma=0.5, evaluator=evaluator, seed=0).learn(1500)
    agent.set_env(make(pay, banned))
    agent.save(tmp_path / "agent")
    given = None if isinstance(evaluator, str) else evaluator
    agent = GPMD.load(tmp_path / "agent", make(pay, banned), evaluator=given).learn(4000)
    assert agent.policy.argmax(axis=1).tolist() == [2, 2, 2]
    assert true_gap(agent, pay) <= agent.certificate.gap < 2


@pytest.mark.parametrize("kind", KINDS)
def test_the_certificate_rests_only_on_the_new_steps(kind):
    make, evaluator = KINDS[kind]
    agent = GPMD(make([1.0, 0.0, 0.0]), gamma=0.5, evaluator=evaluator, seed=0).learn(4000)
    assert agent.certificate.gap < 2
    pay = [1.0, 0.0, 2.0]
    agent.set_env(make(pay))
    assert agent.certificate.gap == np.inf and agent.policy.argmax(axis=1).tolist() == [0, 0, 0]
    for steps in 20, 200, 2000:
        assert agent.learn(steps).certificate.gap >= true_gap(agent, pay)
    assert agent.learn(2000).policy.argmax(axis=1).tolist() == [2, 2, 2]


def test_a_state_that_the_new_environment_lacks_is_not_sampled_and_voids_no_proof():
    pay = [0.0, 0.5, 1.0]
    agent = GPMD(simulator(pay), gamma=0.5, seed=0).learn(2000)
    agent.set_env(simulator(pay, states=2))
    assert agent.learn(20_000).certificate.gap < 0.5


def test_the_costs_of_the_old_environment_are_not_claimed_for_the_new_one():
    pay = [0.0, 0.5, 1.0]
    agent = GPMD(simulator(pay), gamma=0.5, budgets=[Budget("cost", 2)], seed=0).learn(20_000)
    agent.set_env(simulator(pay, price=2.0))
    assert agent.cost_intervals == [(-np.inf, np.inf)]
    spent = 2 * (agent.learn(5000).policy @ [0, 2, 4]).mean()
    low, high = agent.cost_intervals[0]
    assert low <= spent <= high <= 2 + 1e-6 and spent > 1.5
