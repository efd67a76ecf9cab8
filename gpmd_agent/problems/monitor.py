"""Checks real steps against the model that ``Avoid`` relies on."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from gpmd_agent.readers.log_table import Log
from gpmd_agent.regularizers import Regularizer
from gpmd_agent.regularizers.avoid import Shield, shield_in
from gpmd_envs.numerics.arrays import Ints
from gpmd_envs.play.collector import Transition
from gpmd_envs.simulation.batches import Outcome, Simulation, StateBatch
from gpmd_envs.spaces.actions.base import Actions
from gpmd_envs.spaces.batches import Rows, distinct_rows
from gpmd_envs.spaces.index import Index


class ShieldMonitor:
    """Checks real steps against the model that the rule ``Avoid`` relies on.

    It raises ``ValueError`` if an episode starts in a state that is to be avoided, or from which
    avoiding such states cannot be guaranteed. It also raises at a step that is impossible in the
    model.
    """

    def __init__(self, shield: Shield, observations: Index) -> None:
        self.shield = shield
        self.observations = observations
        self._passed: set[tuple[Hashable, int, Hashable, bool]] = set()

    @classmethod
    def of(cls, regularizer: Regularizer | None, observations: Index) -> "ShieldMonitor | None":
        shield = shield_in(regularizer)
        return cls(shield, observations) if shield else None

    def start(self, key: Hashable) -> None:
        self.shield.check_start(self._row(key))

    def step(self, step: Transition) -> None:
        self.check(step.observation[0], step.action, step.next_observation[0], step.terminated)

    def starts(self, states: StateBatch) -> None:
        for value in Rows(states[distinct_rows(states.values)[0]].values):
            self.start(self.observations.key(value))

    def steps(self, states: StateBatch, actions: Ints, outcome: Outcome) -> None:
        key = self.observations.key
        after = outcome.states
        some = distinct_rows(states.values, actions, after.values, outcome.terminated)[0]
        pairs = zip(Rows(states[some].values), Rows(after[some].values), strict=True)
        for i, (value, following) in zip(some, pairs, strict=True):
            self.check(key(value), int(actions[i]), key(following), bool(outcome.terminated[i]))

    def check(self, key: Hashable, action: int, following: Hashable, terminated: bool) -> None:
        step = key, action, following, terminated
        if step in self._passed:
            return
        shield = self.shield
        successor = self._row(following)
        if shield.possible is not None:
            shield.check_steps(*np.array([[self._row(key)], [action], [successor]]))
        if shield.unsafe[successor] and not terminated:
            raise ValueError(
                f"an episode went on in state {shield.labels[successor]!r}, which is not safe; by "
                "Avoid's model the episode should have ended in that state, so correct the model"
            )
        self._passed.add(step)

    def _row(self, key: Hashable) -> int:
        shield = self.shield
        observations = self.observations
        if shield.places is None:
            return shield.row_of(observations.value_of(key))
        row = int(shield.places[observations.number(key)])
        if row < 0:
            shield.refuse_unknown(observations.value_of(key))
        return row


class MonitorOfValues:
    """Adapts a ``ShieldMonitor`` to steps that hold the environment's raw observations and actions.

    The monitor itself takes the observations' hashable keys and the actions' numbers.
    """

    def __init__(self, monitor: ShieldMonitor, actions: Actions) -> None:
        self.monitor = monitor
        self.actions = actions

    def start(self, key: object) -> None:
        self.monitor.start(self.monitor.observations.key(key))

    def step(self, step: Transition) -> None:
        key = self.monitor.observations.key
        number = self.actions.number_of(step.action)
        following = key(step.next_observation[0])
        self.monitor.check(key(step.observation[0]), number, following, step.terminated)


class _MonitoredSimulation(Simulation):
    def __init__(self, simulation: Simulation, monitor: ShieldMonitor) -> None:
        self.simulation = simulation
        self.monitor = monitor
        for name in ("actions", "draws_by_position", "shows_its_state"):
            vars(self)[name] = getattr(simulation, name)

    def running(self) -> Any:
        return self.simulation.running()

    def start(self, n: int, seed: int) -> StateBatch:
        states = self.simulation.start(n, seed)
        self.monitor.starts(states)
        return states

    def step(self, states: StateBatch, actions: Ints, seed: int) -> Outcome:
        outcome = self.simulation.step(states, actions, seed)
        self.monitor.steps(states, actions, outcome)
        return outcome

    def branch(self, states: StateBatch, seed: int | None = None) -> StateBatch:
        return self.simulation.branch(states, seed)


def monitored(simulation: Simulation, monitor: ShieldMonitor | None) -> Simulation:
    return _MonitoredSimulation(simulation, monitor) if monitor else simulation


def check_log(shield: Shield, log: Log) -> None:
    rows = np.array(list(map(shield.row_of, log.states)))
    known = log.successor >= 0
    shield.check_steps(rows[log.state[known]], log.action[known], rows[log.successor[known]])
