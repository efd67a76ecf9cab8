"""The machine as the product takes it: a model, an environment, a simulator or a log."""

from dataclasses import dataclass
from functools import partial

import gymnasium as gym
import numpy as np
import pandas as pd
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete

from conformance.machine import COSTS, FORCE, PUSH, REST, REWARDS, SOLD, Machine, draw
from gpmd_envs import Candidates, Limit, Quantities, Simulator, TabularEnv, TabularMDP

MACHINE = Machine()
IN_ORDER = [0, 1, 2, 3], [0, 1, 2]
SHUFFLED = [2, 0, 3, 1], [1, 2, 0]


@dataclass(frozen=True)
class Names:
    """What a source calls the states and the actions. The fifth state is the terminal state."""

    states: tuple
    actions: tuple

    def model(self, machine=MACHINE, order=IN_ORDER):
        """The model, with its states and its actions in the order given."""
        states, actions = order
        states = [*states, SOLD] if machine.ending else states

        def arranged(table):
            return np.concatenate([table, table[:1]])[np.ix_(states, actions)]

        transitions = np.dstack([machine.transitions, np.full((4, 3), machine.ending)])
        return TabularMDP(
            arranged(transitions)[:, :, states],
            arranged(REWARDS),
            initial=np.append(machine.start, 0)[states],
            terminal=np.equal(states, SOLD),
            available=arranged(machine.available),
            durations=arranged(machine.durations) if machine.timed else None,
            states=[self.states[s] for s in states],
            actions=[self.actions[a] for a in actions],
            layout="SAS",
        )

    def env(self, machine=MACHINE, order=IN_ORDER):
        env = TabularEnv(self.model(machine, order))
        return gym.wrappers.TimeLimit(env, machine.time_limit) if machine.time_limit else env

    def log(self, machine=MACHINE, first_moves=(REST, PUSH, FORCE), episodes=1000):
        """A log of random moves. ``first_moves`` sets the order in which the log meets them."""
        rng = np.random.default_rng(0)
        running = np.arange(episodes)
        states = rng.choice(4, episodes, p=machine.start)
        steps = []
        while len(running) and len(steps) != machine.time_limit:
            t = len(steps)
            taken = rng.integers(3, size=len(running))
            taken[0] = first_moves[t % 3]
            following = machine.step(states, taken, rng)
            columns = {
                "episode": running,
                "time": t,
                "state": np.take(self.states, states),
                "action": np.take(self.actions, taken),
                "reward": REWARDS[states, taken],
                "next_state": np.take(self.states, following),
                "terminated": following == SOLD,
            }
            steps.append(pd.DataFrame(columns))
            running, states = running[following != SOLD], following[following != SOLD]
        log = pd.concat(steps).sort_values(["episode", "time"], ignore_index=True)
        return log[["state", "action", "reward"]] if machine.single else log

    def by_pair(self, table):
        """The nonzero entries of an (S, A) table, as a mapping from labels."""
        return {(self.states[s], self.actions[a]): table[s, a] for s, a in np.argwhere(table)}


WORDS = Names(("new", "used", "worn", "broken", "sold"), ("rest", "push", "force"))
NUMBERS = Names((0, 1, 2, 3, 4), (0, 1, 2))


class Listed:
    """An action is a move. The other kinds of action override what they spell differently."""

    has_probabilities = True
    no_action = -1  # What a memory holds for the action before an episode's first.

    def spaces(self, states):
        return Discrete(states), Discrete(3)

    def observe(self, states):
        return states

    def states(self, observations):
        return np.asarray(observations)

    def action(self, move):
        return move

    def moves(self, actions):
        """(n, 3) The probability that each action makes each move."""
        return np.eye(3)[actions]

    def row(self, entries, neutral):
        """A rule's row, from an entry for each move. Any other action gets ``neutral``."""
        return entries

    def of_moves(self, probabilities):
        """The columns of ``action_probabilities`` that belong to the moves."""
        return probabilities

    def allowed(self, available):
        """The (n, 3) available moves, as the product's "masks" or "limits" or both."""
        return {"masks": available}

    def onnx_restrictions(self, available):
        """The same as inputs of an ONNX graph."""
        return {"mask": self.allowed(available)["masks"]}

    def onnx_actions(self, outputs):
        """A batch of probabilities or of actions, from the outputs of an ONNX graph."""
        return outputs[0]


class ByComponent(Listed):
    """3¹¹ actions are too many to list. The last component is the move, and the rest are idle."""

    no_action = (0,) * 11

    @property
    def idle_columns(self):
        return 3 * (len(self.no_action) - 1)

    def spaces(self, states):
        return Discrete(states), MultiDiscrete([3] * len(self.no_action))

    def action(self, move):
        return np.full(len(self.no_action), move)

    def moves(self, actions):
        return np.eye(3)[actions[:, -1]]

    def row(self, entries, neutral):
        return [neutral] * self.idle_columns + list(entries)

    def of_moves(self, probabilities):
        return probabilities[:, -3:]

    def allowed(self, available):
        idle = np.ones((len(available), self.idle_columns), bool)
        return {"masks": np.hstack([idle, available])}


class ByPart(ByComponent):
    """3⁴ actions could be listed, but rollouts go part by part."""

    no_action = (0,) * 4


class AsCandidates(Listed):
    """Each move is a candidate, whose row holds the one-hot codes of the state and of the move."""

    def spaces(self, states):
        return Box(0, 1, (3, 8)), Candidates(3)

    def observe(self, states):
        rows = np.zeros((len(states), 3, 8), np.float32)
        rows[:, :, :5] = np.eye(5)[states][:, None]
        rows[:, :, 5:] = np.eye(3)
        return rows

    def states(self, observations):
        return np.asarray(observations)[..., 0, :5].argmax(axis=-1)


@dataclass(frozen=True)
class AsAmounts(Listed):
    """Two amounts add up to the move. A sum between two moves is a lottery between them."""

    integer: bool
    has_probabilities = False

    @property
    def no_action(self):
        return np.zeros(2, int if self.integer else float)

    def spaces(self, states):
        return Discrete(states), Quantities(0, [2, 1], integer=self.integer)

    def action(self, move):
        return np.array([move, 0])

    def moves(self, actions):
        sums = actions.sum(axis=1, keepdims=True)
        assert (actions >= 0).all() and (sums <= FORCE + 1e-9).all(), "a limit is broken"
        return np.maximum(1 - np.abs(sums - np.arange(3)), 0)

    def allowed(self, available):
        return {"limits": [Limit([0, 1], at_most=np.where(available[:, FORCE], FORCE, PUSH))]}

    def onnx_restrictions(self, available):
        most = np.where(available[:, [FORCE]], float(FORCE), float(PUSH))
        ranges = {"low": np.zeros((len(most), 2)), "high": np.tile([2.0, 1.0], (len(most), 1))}
        return ranges | {"at_least": 0 * most, "at_most": most}


class AsWeightedAmounts(AsAmounts):
    """The move is a weighted sum of two amounts."""

    weights = np.array([1.0, 0.4])

    def moves(self, actions):
        return super().moves(actions * self.weights)

    def allowed(self, available):
        most = np.where(available[:, FORCE], FORCE, PUSH)
        return {"limits": [Limit("all", at_most=most, weights=self.weights)]}

    def onnx_restrictions(self, available):
        weights = np.tile(self.weights, (len(available), 1))
        return super().onnx_restrictions(available) | {"weights": weights}


class AsAmountsWithFixedCost(AsAmounts):
    """Doing nothing pushes. Any amount forgoes that reward, which acts as a fixed cost.

    The first amount is then the chance of forcing, and otherwise the machine rests.
    """

    def spaces(self, states):
        return Discrete(states), Quantities(0, [1, 1])

    def action(self, move):
        return np.array([move == FORCE, move == REST], float)

    def moves(self, actions):
        assert (actions >= 0).all() and (actions <= 1).all(), "a limit is broken"
        lottery = actions[:, :1] * np.eye(3)[FORCE] + (1 - actions[:, :1]) * np.eye(3)[REST]
        return np.where(actions.any(axis=1, keepdims=True), lottery, np.eye(3)[PUSH])

    def allowed(self, available):
        return {"limits": [Limit(0, at_most=1.0 * available[:, FORCE])]}

    def onnx_restrictions(self, available):
        high = np.column_stack([available[:, FORCE], np.ones(len(available))])
        return {"low": 0 * high, "high": high}


class AsAmountsPerRow(AsAmounts):
    """Two rows each have an amount. A row holds the one-hot codes of the state and of the row."""

    def spaces(self, states):
        return Box(0, 1, (2, 7)), Quantities(0, [2, 2], integer=self.integer, per_row=True)

    def observe(self, states):
        rows = np.zeros((len(states), 2, 7), np.float32)
        rows[:, :, :5] = np.eye(5)[states][:, None]
        rows[:, :, 5:] = np.eye(2)
        return rows

    states = AsCandidates.states

    def allowed(self, available):
        most = np.where(available[:, FORCE], FORCE, PUSH)
        return {"limits": [Limit("all", at_most=most), Limit("each", at_most=[[2, 1]])]}


class AsChoiceWithAmounts(Listed):
    """A gear chooses between pushing and forcing. Two amounts add up to the chance of that move."""

    has_probabilities = False

    @property
    def no_action(self):
        return {"effort": np.zeros(2), "gear": PUSH}

    def spaces(self, states):
        return Discrete(states), Dict(effort=Quantities(0, [1, 1]), gear=Discrete(2, start=PUSH))

    def action(self, move):
        return {"effort": [float(move != REST), 0.0], "gear": max(move, PUSH)}

    def moves(self, actions):
        effort = actions["effort"].sum(axis=1, keepdims=True)
        assert (actions["effort"] >= 0).all() and (effort <= 1).all(), "a limit is broken"
        return effort * np.eye(3)[actions["gear"]] + (1 - effort) * np.eye(3)[REST]

    def allowed(self, available):
        limits = [Limit("all", at_most=1, part="effort")]
        return {"masks": {"gear": available[:, PUSH:]}, "limits": limits}

    def onnx_restrictions(self, available):
        bounds = {"low": [0.0, 0.0], "high": [1.0, 1.0], "at_least": [0.0], "at_most": [1.0]}
        inputs = {f"effort.{name}": np.tile(x, (len(available), 1)) for name, x in bounds.items()}
        return inputs | {"mask": available[:, PUSH:]}

    def onnx_actions(self, outputs):
        return dict(zip(("effort", "gear"), outputs, strict=True))


def simulator(machine, kind, caps):
    """A simulator with this kind of action. It fails on any step whose (S, A) cap is zero."""
    possible = machine.available & (caps > 0)

    def start(n, rng):
        return kind.observe(rng.choice(4, n, p=machine.start))

    def step(observations, actions, rng):
        states = kind.states(observations) % SOLD  # A batch may step a run that has ended.
        lottery = kind.moves(actions)
        broken = (lottery > 1e-9) & ~possible[states] & (kind.states(observations) != SOLD)[:, None]
        assert not broken.any(), "a step breaks a hard rule or a mask"
        moves = draw(lottery, rng)
        following = machine.step(states, moves, rng)
        rewards, costs = ((lottery * table[states]).sum(axis=1) for table in (REWARDS, COSTS))
        info = {"cost": costs}
        if machine.timed:
            info["duration"] = machine.durations[states, moves]
        return kind.observe(following), rewards, following == SOLD, info

    def allowed(name, observations):
        return kind.allowed(machine.available[kind.states(observations) % SOLD])[name]

    names = [x for x in kind.allowed(machine.available) if machine.masked or x == "limits"]
    restrictions = {name: partial(allowed, name) for name in names}
    spaces = kind.spaces(5 if machine.ending else 4)
    return Simulator(start, step, *spaces, max_episode_steps=machine.time_limit, **restrictions)
