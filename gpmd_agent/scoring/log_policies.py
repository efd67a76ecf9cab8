"""What any kind of policy does in a log's states."""

from typing import Any
from warnings import warn

import numpy as np

from gpmd_agent.logs.cross_fitting import pieces
from gpmd_agent.logs.fitted import Fit
from gpmd_agent.policies.action_sampler import likeliest, row_distributions
from gpmd_agent.problems.rows import RowProblem
from gpmd_agent.scoring.actors import Actor, Model, Ours
from gpmd_envs.files.canonical import Lookup, as_label
from gpmd_envs.files.cells import is_number
from gpmd_envs.files.log_table import Log
from gpmd_envs.files.states import Columns, observations
from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.play.randomness import random_state_kept, reseed

_CALLS = 20_000  # Of a function, in all, if the states are few: it may draw at random.


def policy_in(log: Log, actor: Actor, seed: int) -> Floats:
    """(S, A). What a row lacks of 1 goes to actions that the log does not have.

    States that the log never acts in are not asked about, and their rows are zero.
    """
    if actor.horizon:
        raise ValueError("a plan that depends on the step cannot be scored on a log; use its model")
    policy, columns = np.zeros((len(log.states), len(log.actions) + 1)), _Columns(log)
    acted = np.flatnonzero(np.bincount(log.state))
    repeats = max(_CALLS // len(acted), 1)
    with random_state_kept():
        reseed([], seed)
        for states in (acted[x] for x in pieces(len(acted))):
            cells = log.states.seen.at(states)
            if isinstance(actor, Ours):
                actions, p = _ours(actor, cells)
                np.add.at(policy, (states[:, None], columns.of(actions)), p)
                continue
            rows = [None] * len(states) if log.layout.names == [None] else observations(cells)
            for _ in range(1 if isinstance(actor, Model) and actor.deterministic else repeats):
                policy[states, columns.of(_chosen(actor, rows))] += 1
    policy[acted] /= policy[acted].sum(axis=1, keepdims=True)
    if policy[:, -1].any():
        message = f"the log has no action {columns.absent[0]!r}, only {log.actions!r:.200}"
        if not policy[:, :-1].any():
            raise ValueError(message)
        warn(f"{message}, so it says nothing of where the policy takes that", stacklevel=5)
    return policy[:, :-1]


class _Columns:
    """Finds the log's column for each of a policy's actions, or else −1."""

    def __init__(self, log: Log) -> None:
        self._lookup, self.absent = Lookup(log.actions), list[Any]()
        self._edges = next(iter(log.bins.values()), None) if is_number(log.actions[0]) else None
        if self._edges is not None:
            bins = np.searchsorted(self._edges, np.array(log.actions, float), "right").tolist()
            self._bins = {each: place for place, each in enumerate(bins)}

    def of(self, actions: Any) -> Ints:
        labels = list(map(as_label, actions))
        places = {label: self._place(label) for label in dict.fromkeys(labels)}
        self.absent += [label for label, place in places.items() if place < 0]
        return np.array([places[label] for label in labels])

    def _place(self, label: Any) -> int:
        if self._edges is not None and is_number(label):
            return self._bins.get(int(np.searchsorted(self._edges, float(label), "right")), -1)
        return -1 if (place := self._lookup.find(label)) is None else place


def _ours(actor: Ours, columns: Columns) -> tuple[Any, Floats]:
    """The policy's own actions, and their probabilities."""
    policy, rows = actor.policy._current_policy(), observations(columns)
    spaces = policy.problem.spaces
    if isinstance(policy.problem, RowProblem):
        names = spaces.observations.names
        by_position = len(names) == 1 == len(columns) or names == [None]
        table = {names[0]: next(iter(columns.values()))} if by_position else columns
        p, lower, upper, _ = row_distributions(policy, spaces.observations.columns(table)[0], None)
    else:
        if spaces.labels is not None and spaces.observations.space is not None:
            places = Lookup(spaces.labels[0])  # It learned in a TabularEnv, and knows positions.
            rows = [row if (place := places.find(row)) is None else place for row in rows]
        elif isinstance(actor.policy, Fit) and len(columns) > 1:
            rows = [dict(zip(columns, row, strict=True)) for row in rows]
        elif getattr(spaces.observations.space, "shape", None):
            rows = [np.reshape(row, spaces.observations.space.shape) for row in rows]
        found = policy.distributions([(spaces.observations.key(row), None) for row in rows])
        p, lower, upper = (np.array([each[i] for each in found]) for i in range(3))
    actions = spaces.labels[1] if spaces.labels else map(spaces.actions.value, range(p.shape[1]))
    return actions, likeliest(p, lower, upper) if actor.deterministic else p


def _chosen(actor: Actor, rows: list[Any]) -> Any:
    if isinstance(actor, Model):
        return actor.model.predict(np.array(rows), deterministic=actor.deterministic)[0]
    return [actor.act(row, None, 0) for row in rows]
