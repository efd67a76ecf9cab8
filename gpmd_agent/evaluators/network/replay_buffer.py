"""The latest steps, linked so that n-step returns can be read from them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from gpmd_envs.numerics.arrays import Floats, Ints, State

# The buffer holds fewer steps than asked for, if they would take more memory than this.
_MOST_BYTES = 1e9
# Marks an observation from which no step has been taken.
_NO_STEP = -1


class Windows(NamedTuple):
    """m windows of consecutive steps. An array of length n holds all their steps, end to end."""

    inputs: Floats  # (m, width) The first observation of each window.
    # (m, tables, A) The regularizer's coefficients for each action at the first observation: the
    # cost, the lower and the upper bound on the probability, and the cap of each log barrier.
    rules: Floats
    actions: Ints  # (m, components) The action taken at the first observation.
    lengths: Ints  # (m,) The number of steps in each window.
    rewards: Floats  # (n, 1 + budgets) The reward, and then each budget's cost.
    discounts: Floats  # (n,) The discount on the value after each step, or 0 if it terminates.
    penalties: Floats  # (n,) The regularizer's penalty in each step's state, times its weight τ.
    last_inputs: Floats  # (m, width) The observation that the last step led to.
    last_rules: Floats  # (m, tables, A) The regularizer's coefficients at the last observation.


class ReplayBuffer:
    """A ring buffer that stores each observation once, with the step that was taken from it.

    An observation's ``rules`` are stored with it. They are the regularizer's coefficients for each
    action in that state, such as the bounds on the action's probability.

    Pixels keep their own ``dtype``. All other inputs are stored in single precision.
    """

    def __init__(
        self,
        size: int,
        width: int,
        rules_shape: tuple[int, ...],
        heads: int,
        components: int = 1,
        dtype: DTypeLike = np.float32,
    ) -> None:
        self._fields = np.dtype(
            [
                ("inputs", dtype, (width,)),  # Stored relative to ``origin``.
                ("rules", float, rules_shape),
                # How many slots later the next observation is, or 0 if the step terminates.
                ("next", np.int64),
                ("action", np.int64, (components,)),
                ("rewards", float, (heads,)),
                ("discount", float),  # γ or γ^duration, or 0 after a termination.
                # The regularizer's penalty h for the learner's policy in this state, times its
                # weight τ.
                ("penalty", float),
                # Whether the action counts as the policy's own, and not as exploration. Only then
                # may an earlier step's n-step return continue through this step.
                ("on_policy", bool),
            ]
        )
        self._allocate(max(2, min(size, int(_MOST_BYTES / self._fields.itemsize))))
        # The first observation. Subtracting it keeps single precision accurate for inputs that are
        # far from zero.
        self.origin: Any = None
        self.added = 0
        self._centres = np.dtype(dtype).kind == "f"

    def __len__(self) -> int:
        """The number of steps in the buffer."""
        return len(self._with_steps())

    def observe(self, inputs: Floats, rules: Floats) -> int:
        """Store an observation, and return the number by which ``add`` refers to it."""
        if self.origin is None and self._centres:
            self.origin = inputs.astype(float)
        place = self.added % self.size
        columns = self.columns
        columns["inputs"][place] = inputs - self.origin if self._centres else inputs
        columns["rules"][place] = rules
        columns["next"][place] = _NO_STEP
        self.added += 1
        return self.added - 1

    def add(
        self,
        number: int,
        successor: int | None,
        action: object,
        rewards: ArrayLike,
        discount: float,
        penalty: float = 0.0,
        on_policy: bool = False,
    ) -> None:
        """Store the step from observation ``number`` to ``successor`` (None if it terminates)."""
        if self.added - number > self.size:
            return
        place = number % self.size
        columns = self.columns
        columns["action"][place] = action
        columns["rewards"][place] = rewards
        columns["discount"][place] = discount
        columns["penalty"][place] = penalty
        columns["on_policy"][place] = on_policy
        columns["next"][place] = 0 if successor is None else successor - number

    def inputs(self) -> Floats:
        """The inputs of every observation from which a step was taken."""
        return self._inputs(self._with_steps())

    def sample(
        self, rng: np.random.Generator, count: int, n_steps: int, skipped: int = 0
    ) -> Windows:
        """Draw ``count`` windows, each of up to ``n_steps`` consecutive steps.

        No window starts at one of the first ``skipped`` observations that were ever stored, unless
        the draws from the later observations find no stored step.
        """
        columns = self.columns
        size = self.size
        held = min(self.added - skipped, size)
        offsets = columns["next"]
        places = np.empty((count, n_steps), np.int64)
        first = np.zeros(0, np.int64)
        oldest = self.added - held
        while len(first) < count:
            drawn = (oldest + rng.integers(held, size=count + count // 4)) % size
            first = np.append(first, drawn[offsets[drawn] != _NO_STEP])[:count]
            if not len(first):  # Hardly any observation has its step stored yet.
                steps = self._with_steps()
                if not len(steps):
                    raise ValueError(
                        f"a replay buffer of size {size} holds no whole step; raise buffer_size"
                    )
                first = rng.choice(steps, count)
        places[:, 0] = last = first
        # A window ends early at a termination, before an exploratory action, or where no further
        # step is stored. Its row of ``places`` then repeats the buffer slot of its last step.
        for k in range(1, n_steps):
            reached = (last + offsets[last]) % size
            goes_on = columns["on_policy"][reached] & (offsets[reached] != _NO_STEP)
            places[:, k] = last = np.where(goes_on, reached, last)
        moved = np.diff(places, prepend=-1) != 0
        steps = places[moved]
        reached = (last + offsets[last]) % size
        return Windows(
            self._inputs(first),
            columns["rules"][first],
            columns["action"][first],
            moved.sum(axis=1),
            columns["rewards"][steps],
            columns["discount"][steps],
            columns["penalty"][steps],
            self._inputs(reached),
            columns["rules"][reached],
        )

    def state(self) -> State:
        """A column for each field, from the oldest observation to the newest."""
        order = np.arange(max(self.added - self.size, 0), self.added) % self.size
        columns = {name: column[order] for name, column in self.columns.items()}
        return {"origin": self.origin, "added": self.added, "columns": columns}

    def restore(self, state: State) -> None:
        count = len(state["columns"]["next"])
        self.origin = state["origin"]
        self.added = state["added"]
        self._allocate(max(self.size, count))
        for name, column in state["columns"].items():
            self.columns[name][np.arange(self.added - count, self.added) % self.size] = column

    def _allocate(self, size: int) -> None:
        fields = {name: self._fields[name] for name in self._fields.names or ()}
        self.size = size
        self.columns = {name: np.zeros(size, x) for name, x in fields.items()}
        self.columns["next"][:] = _NO_STEP

    def _with_steps(self) -> Ints:
        return np.flatnonzero(self.columns["next"] != _NO_STEP)

    def _inputs(self, places: Ints) -> Floats:
        inputs = self.columns["inputs"][places]
        return inputs + self.origin if self._centres else inputs
