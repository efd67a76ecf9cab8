"""The latest transitions, linked so that n-step returns can be read from them."""

from typing import Any, NamedTuple

import numpy as np

from gpmd_envs.numerics.arrays import Floats, Ints, State

_MOST_BYTES = 1e9


class Windows(NamedTuple):
    """m runs of consecutive steps. The arrays of ``(n, ...)`` hold their steps end to end."""

    inputs: Floats  # (m, width) The first observation,
    actions: Ints  # (m,) and the action taken there.
    lengths: Ints  # (m,)
    rewards: Floats  # (n, heads) The reward, and then each budget's cost.
    discounts: Floats  # (n,)
    penalties: Floats  # (n,)
    last_inputs: Floats  # (m, width) The observation that the last step led to,
    last_rules: Floats  # (m, tables, A) and the rules there.


class ReplayBuffer:
    """A ring of transitions. Each keeps the rules at its next observation, to ask them once."""

    def __init__(self, size: int, width: int, rules_shape: tuple[int, ...], heads: int) -> None:
        record = np.dtype(
            [
                ("inputs", np.float32, (2, width)),  # Before and after, less the origin.
                ("action", np.int64),
                ("rewards", float, (heads,)),
                ("discount", float),  # γ, or 0 after a termination.
                ("rules", float, rules_shape),
                ("penalty", float),  # τh of the policy that was played, before the step.
                ("link", np.int64),  # How many records later the return goes on; 0 if it stops.
            ]
        )
        self.records = np.zeros(max(1, min(size, int(_MOST_BYTES / record.itemsize))), record)
        self.origin: Any = None  # An observation. Single precision then suffices at any offset.
        self.added = 0

    def __len__(self) -> int:
        return min(self.added, len(self.records))

    def add(
        self,
        inputs: tuple[Floats, Floats],
        action: int,
        rewards: Any,
        discount: float,
        rules: Floats,
        penalty: float,
        previous: int | None,
    ) -> int:
        """Returns the transition's number. The return of ``previous`` will go on through it."""
        self.origin = inputs[0].astype(float) if self.origin is None else self.origin
        number, size = self.added, len(self.records)
        centred = inputs[0] - self.origin, inputs[1] - self.origin
        self.records[number % size] = centred, action, rewards, discount, rules, penalty, 0
        if previous is not None and number - previous < size:
            self.records["link"][previous % size] = number - previous
        self.added += 1
        return number

    def inputs(self) -> Floats:
        return self.records["inputs"][: len(self), 0] + self.origin

    def sample(self, rng: np.random.Generator, count: int, n_steps: int) -> Windows:
        """Windows of up to ``n_steps`` steps, from uniformly drawn transitions."""
        records, size = self.records, len(self.records)
        places = np.empty((count, n_steps), np.int64)
        places[:, 0] = (self.added - len(self) + rng.integers(len(self), size=count)) % size
        for k in range(1, n_steps):  # A window that has stopped repeats its last place.
            places[:, k] = (places[:, k - 1] + records["link"][places[:, k - 1]]) % size
        moved = np.diff(places, prepend=-1) != 0
        first, steps, last = places[:, 0], places[moved], places[:, -1]
        return Windows(
            records["inputs"][first, 0] + self.origin,
            records["action"][first],
            moved.sum(axis=1),
            records["rewards"][steps],
            records["discount"][steps],
            records["penalty"][steps],
            records["inputs"][last, 1] + self.origin,
            records["rules"][last],
        )

    def state(self) -> State:
        """A column for each field, from the oldest transition to the newest."""
        order = np.arange(self.added - len(self), self.added) % len(self.records)
        names = self.records.dtype.names or ()
        return {"origin": self.origin, "columns": {x: self.records[x][order] for x in names}}

    def restore(self, state: State) -> None:
        self.origin = state["origin"]
        self.added = min(len(state["columns"]["action"]), len(self.records))
        for name, column in state["columns"].items():
            self.records[name][: self.added] = column[len(column) - self.added :]
