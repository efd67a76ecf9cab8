"""A ``Finite`` problem as the product takes it: a model, an environment, a simulator or a log.

Every environment here fails on a step that a hard rule or a mask forbids, also during exploration.
"""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pandas as pd
from gymnasium.spaces import Box, Discrete

from gpmd_envs import Simulator, TabularEnv, TabularMDP
from random_problems.draws import sample
from random_problems.finite import Finite

TIME_LIMIT = 8


def state_label(state):
    return f"s{state}"


def action_label(action):
    return f"a{action}"


def model(problem, states=None, actions=None):
    """The labelled model, in the order given. Its last state is terminal."""
    count, width = problem.rewards.shape
    states = [*(range(count) if states is None else states), count]
    actions = list(range(width) if actions is None else actions)

    def arranged(table):
        return np.concatenate([table, table[:1]])[np.ix_(states, actions)]

    ends = np.full((count, width), problem.ending)
    return TabularMDP(
        arranged(np.dstack([(1 - problem.ending) * problem.moves, ends]))[:, :, states],
        arranged(problem.rewards),
        initial=np.append(problem.start, 0)[states],
        terminal=np.equal(states, count),
        available=arranged(problem.available),
        states=list(map(state_label, states)),
        actions=list(map(action_label, actions)),
        layout="SAS",
    )


def log(problem, rng, episodes=300):
    """A log of random actions, forbidden ones included. It starts in every state."""
    count, width = problem.rewards.shape
    running = np.arange(episodes)
    states = running % count
    steps = []
    while len(running) and len(steps) < TIME_LIMIT:
        actions = rng.integers(width, size=len(running))
        following = sample(problem.moves[states, actions], rng)
        ends = rng.random(len(running)) < problem.ending
        columns = {
            "episode": running,
            "time": len(steps),
            "state": list(map(state_label, states)),
            "action": list(map(action_label, actions)),
            "reward": problem.rewards[states, actions],
            "cost": problem.costs[states, actions],
            "next_state": list(map(state_label, np.where(ends, count, following))),
            "terminated": ends,
        }
        steps.append(pd.DataFrame(columns))
        running, states = running[~ends], following[~ends]
    table = pd.concat(steps).sort_values(["episode", "time"], ignore_index=True)
    return table[["state", "action", "reward", "cost"]] if problem.ending == 1 else table


class Labels:
    """How a policy from a model or a log spells observations, actions and masks."""

    def observations(self, states):
        return list(map(state_label, states))

    def state(self, observation):
        return int(observation[1:])

    def actions(self, given):
        return np.array([int(action[1:]) for action in given])

    def masks(self, available):
        return available

    def pair(self, state, action):
        """The key of a rule's table."""
        return state_label(state), action_label(action)

    def columns(self, policy):
        """The problem's action for each column of ``action_probabilities``."""
        return Labels().actions(policy.actions)


@dataclass(frozen=True)
class Positions(Labels):
    """The same for a ``TabularEnv`` that lists the states and the actions in this order."""

    state_order: np.ndarray
    action_order: np.ndarray

    def observations(self, states):
        return np.argsort(self.state_order)[states]

    def state(self, observation):
        return int(np.append(self.state_order, len(self.state_order))[observation])

    def actions(self, given):
        return self.action_order[np.asarray(given)]

    def masks(self, available):
        return available[:, self.action_order]

    def env(self, problem):
        env = TabularEnv(model(problem, self.state_order, self.action_order))
        return gym.wrappers.TimeLimit(Guarded(env, problem, self), TIME_LIMIT)

    def plain_env(self, problem):
        """For the learners that read the model, and so cannot see through a wrapper."""
        return TabularEnv(model(problem, self.state_order, self.action_order))


class Guarded(gym.Wrapper):
    def __init__(self, env, problem: Finite, terms: Positions):
        super().__init__(env)
        self.caps = terms.masks(problem.caps[terms.state_order])

    def reset(self, **how):
        self.position, info = self.env.reset(**how)
        return self.position, info

    def step(self, action):
        assert self.caps[self.position, action] > 0, "a step breaks a hard rule or a mask"
        self.position, *rest = self.env.step(action)
        return self.position, *rest


@dataclass(frozen=True)
class Values(Labels):
    """The same for a ``Simulator``, whose observation is a state's number, or a row with it."""

    as_rows: bool

    def observations(self, states):
        return np.float32(states)[:, None] if self.as_rows else np.asarray(states)

    def state(self, observation):
        return int(np.ravel(observation)[0])

    def actions(self, given):
        return np.asarray(given)

    def pair(self, state, action):
        return int(state), int(action)

    def columns(self, policy):
        return np.array(list(policy.actions))

    def env(self, problem):
        count, width = problem.rewards.shape

        def numbers(observations):
            return observations.reshape(-1).astype(int)

        def start(n, rng):
            return self.observations(rng.choice(count, n, p=problem.start))

        def step(observations, actions, rng):
            pairs = numbers(observations), actions
            assert problem.caps[pairs].all(), "a step breaks a hard rule or a mask"
            following = self.observations(sample(problem.moves[pairs], rng))
            ends = rng.random(len(actions)) < problem.ending
            return following, problem.rewards[pairs], ends, {"cost": problem.costs[pairs]}

        def masks(observations):
            return problem.available[numbers(observations)]

        space = Box(0, count - 1, (1,)) if self.as_rows else Discrete(count)
        how = {"masks": None if problem.available.all() else masks, "max_episode_steps": TIME_LIMIT}
        return Simulator(start, step, space, Discrete(width), **how)
