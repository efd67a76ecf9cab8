"""A finite Markov decision process, stored sparsely and checked once.

There are S states and A actions. Taking an action draws an outcome: a successor, a reward, and
whether the episode ends. Termination is a property of the transition, and a *terminal* state is a
state for which every transition into it ends the episode. There is no reward or penalty after an
episode ends.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any
from zlib import crc32

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gpmd_envs.checks import require_count
from gpmd_envs.models.layouts import as_sas, layout_of
from gpmd_envs.models.long_run import LongRun
from gpmd_envs.models.outcomes import Outcomes
from gpmd_envs.numerics import linear
from gpmd_envs.numerics.arrays import Bools, Floats
from gpmd_envs.numerics.dynamics import Dynamics
from gpmd_envs.numerics.simulator import TableSimulator

# The constructor's keyword arguments. Every input format of a model is converted to these.
Arguments = dict[str, Any]


class Model:
    """The validated arrays of a finite MDP.

    The subclass ``TabularMDP`` documents the arguments, and adds constructors for other formats.
    """

    must_end = False
    durations: Floats | None = None
    _gamma: float | None = None  # The discount that came with the model from another library.

    def __init__(
        self,
        transitions: object,
        rewards: object,
        *,
        initial: ArrayLike | None = None,
        terminal: ArrayLike | None = None,
        available: ArrayLike | None = None,
        states: Sequence[Hashable] | None = None,
        actions: Sequence[Hashable] | None = None,
        layout: str | None = None,
        must_end: bool = False,
        durations: ArrayLike | None = None,
    ) -> None:
        self.must_end = must_end
        layout = layout_of(transitions, layout, "SAS")
        transitions = as_sas(transitions, layout)
        rewards = as_sas(rewards, layout)
        given = (
            transitions if isinstance(transitions, Outcomes) else Outcomes.from_matrix(transitions)
        )
        self.shape = self.n_states, self.n_actions = given.shape
        self.states = _labels("states", states, self.n_states)
        self.actions = _labels("actions", actions, self.n_actions)
        self.terminal = _flags("terminal", terminal, self.shape[:1], False)
        self.available = _flags("available", available, self.shape, True)
        stuck = ~self.available.any(axis=1) & ~self.terminal
        if stuck.any():
            raise ValueError(
                f"state {self.states[int(stuck.argmax())]!r} has no available action; "
                "give it one, or mark it as terminal"
            )
        # A policy table needs a valid distribution in terminal states too, although that
        # distribution is never used.
        self.available[self.terminal] = True
        self.playable = self.available & ~self.terminal[:, None]
        self.initial = self._checked_start(initial)
        outcomes = given.within(self.playable).normalized(self.playable, partial(pair_name, self))
        self.outcomes, self.rewards = self._with_rewards(outcomes, rewards)
        self.dynamics = self._dynamics()
        self.durations = None if durations is None else self._checked_durations(durations)

    def __repr__(self) -> str:
        return (
            f"TabularMDP({self.n_states:,} states, {self.n_actions:,} actions, "
            f"{self.outcomes.successors.size:,} outcomes)"
        )

    @property
    def transitions(self) -> sparse.csr_array:
        """A sparse (S·A, S) copy of the probabilities, including terminating transitions."""
        held = self.outcomes
        shape = (self.rewards.size, self.n_states)
        matrix = sparse.csr_array(
            (held.probabilities, held.successors, held.indptr), shape, copy=True
        )
        matrix.sum_duplicates()
        return matrix

    @cached_property
    def reward_range(self) -> tuple[float, float]:
        """The least and the greatest reward that one step can bring."""
        each = (
            self.rewards[self.playable] if self.outcomes.rewards is None else self.outcomes.rewards
        )
        return float(each.min()), float(each.max())

    @cached_property
    def fingerprint(self) -> int:
        """A checksum of the dynamics and the rewards, after rounding them to float32."""
        checksum = crc32(self.dynamics.targets.data, crc32(self.dynamics.indptr.data))
        for numbers in (self.dynamics.probabilities, self.rewards.ravel()):
            for start in range(0, numbers.size, 1 << 20):
                checksum = crc32(numbers[start : start + (1 << 20)].astype("f4").data, checksum)
        return checksum

    def uniform_policy(self) -> Floats:
        """Return the policy that is uniform over each state's available actions.

        Returns:
            The action probabilities, of shape (S, A).
        """
        return self.available / self.available.sum(axis=1, keepdims=True)

    def values(self, policy: ArrayLike, gamma: float, charge: ArrayLike = 0.0) -> Floats:
        """Compute the exact discounted value of a policy in each state.

        Args:
            policy: The action probabilities, of shape (S, A). Unavailable actions are masked out,
                and each row is then renormalized.
            gamma: The discount, from 0 to 1.
            charge: A penalty that is subtracted from the reward of every step, as one number or one
                for each state. If it is the regularizer's penalty τh(π(s)), the result is the
                regularized value V_τ.

        Returns:
            The values, of shape (S,). At γ = 1, a value is infinite if the policy may gain or lose
            reward forever, and NaN if the total is undefined.

        Raises:
            ValueError: If ``gamma`` is outside [0, 1], or if ``policy`` has the wrong shape or a
                row that is not a distribution with some available action.
        """
        if not 0 <= gamma <= 1:
            raise ValueError(f"gamma must lie between 0 and 1, got {gamma}")
        table = self._checked_policy(policy)
        r_pi = linear.average(table, self.rewards) - np.where(self.terminal, 0.0, charge)
        if gamma < 1:
            return linear.policy_values(self.dynamics, table, r_pi, float(gamma))
        return LongRun(self.dynamics, table).total_or_endless(r_pi)

    def q_values(self, policy: ArrayLike, gamma: float, charge: ArrayLike = 0.0) -> Floats:
        """Compute the exact action values of a policy, Q = r + γPV, where V is ``values``.

        Args:
            policy: The action probabilities, of shape (S, A).
            gamma: The discount, from 0 to 1.
            charge: The penalty for each step, as in ``values``. It is not subtracted from the first
                step's reward.

        Returns:
            The action values, of shape (S, A).

        Raises:
            ValueError: If ``gamma`` is outside [0, 1], or ``policy`` is not a valid policy.
        """
        return linear.lookahead(
            self.dynamics, self.rewards, self.values(policy, gamma, charge), float(gamma)
        )

    def episode_return(self, policy: ArrayLike, max_steps: int) -> float:
        """Compute the exact expected undiscounted return of an episode with a time limit.

        Args:
            policy: The action probabilities, of shape (S, A).
            max_steps: The number of steps after which an episode is cut off.

        Returns:
            The expected return from the start distribution ``initial``.

        Raises:
            ValueError: If ``max_steps`` is not a positive whole number, or ``policy`` is not a
                valid policy.
        """
        table = self._checked_policy(policy)
        steps = require_count("max_steps", max_steps)
        r_pi = linear.average(table, self.rewards)
        return float(self.initial @ linear.finite_horizon_values(self.dynamics, table, r_pi, steps))

    def with_rewards(self, rewards: Floats) -> "Model":
        """Return a model with the same transitions, other (S, A) rewards and no durations."""
        return self._like(replace(self.outcomes, rewards=None), rewards)

    def discounted_by_time(self, gamma: float) -> tuple["Model", float]:
        """Return an equivalent model without durations, and its discount per step.

        ``gamma`` is the discount per unit of time. The returned discount is ``gamma`` to the power
        of the shortest duration. A longer step needs more discounting than that, so it ends the
        episode with a probability that supplies the missing factor. The values are therefore
        unchanged.
        """
        assert self.durations is not None
        discounts = (gamma**self.durations).ravel()
        largest = float(discounts[self.playable.ravel()].max()) or 1.0
        held = self.outcomes
        going_on = np.minimum(discounts / largest, 1.0)[held.pairs]
        ends = self.dynamics.targets == self.n_states
        outcomes = Outcomes.from_rows(
            self.shape,
            *np.divmod(np.tile(held.pairs, 2), self.n_actions),
            successor=np.tile(held.successors, 2),
            probability=np.append(going_on, 1 - going_on) * np.tile(held.probabilities, 2),
            reward=None,
            ends=np.append(ends, np.ones_like(ends)),
        )
        return self._like(outcomes, self.rewards), largest

    def _like(self, outcomes: Outcomes, rewards: Floats) -> "Model":
        kept = "initial", "terminal", "available", "states", "actions", "must_end"
        return type(self)(outcomes, rewards, **{name: getattr(self, name) for name in kept})

    def _checked_policy(self, policy: ArrayLike) -> Floats:
        table = np.ascontiguousarray(policy, float)
        if table.shape != self.shape:
            raise ValueError(f"the policy must have shape {self.shape}, got {table.shape}")
        usable = np.where(self.available, table, 0.0)
        total = usable.sum(axis=1)
        valid = (np.abs(table.sum(axis=1) - 1) < 1e-5) & (table.min(axis=1) >= 0) & (total > 0)
        valid = valid | self.terminal
        if not valid.all():
            raise ValueError(
                f"the policy in state {self.states[int(valid.argmin())]!r} is not a probability "
                "distribution that gives some probability to an available action"
            )
        # Unavailable actions are masked out, as they are when the policy acts.
        return usable / np.where(self.terminal, 1.0, total)[:, None]

    def _checked_durations(self, durations: ArrayLike) -> Floats:
        table = np.asarray(durations, float)
        if table.shape == (self.n_states,):
            table = table[:, None]
        elif table.shape not in ((), self.shape):
            raise ValueError(f"durations must have shape {self.shape}, got {table.shape}")
        table = np.where(self.playable, table, 0.0)
        bad = ~(np.isfinite(table) & (table >= 0))
        if bad.any():
            raise ValueError(
                f"the step from {pair_name(self, int(bad.argmax()))} has the duration "
                f"{table[bad][0]}; it must be a finite number, and not negative"
            )
        return table

    def _checked_start(self, initial: ArrayLike | None) -> Floats:
        if self.terminal.all():
            raise ValueError(
                "every state is terminal, so no episode can start; at least one state must not be "
                "terminal"
            )
        if initial is None:
            return ~self.terminal / np.sum(~self.terminal)
        start = np.array(initial, float)
        if start.shape != (self.n_states,):
            raise ValueError(f"initial must have shape ({self.n_states},), got {start.shape}")
        bad = ~(start >= 0)
        if bad.any():
            state = int(bad.argmax())
            raise ValueError(
                f"initial gives state {self.states[state]!r} the probability {start[state]}; start "
                "probabilities must be numbers between 0 and 1"
            )
        if abs(start.sum() - 1) > 1.001e-3:
            raise ValueError(
                f"initial adds up to {start.sum():.6g}, not 1; initial must give each state's "
                "probability of starting an episode"
            )
        return start / start.sum()

    def _with_rewards(self, outcomes: Outcomes, rewards: object) -> tuple[Outcomes, Floats]:
        if outcomes.rewards is None:
            table: Any = rewards if sparse.issparse(rewards) else np.asarray(rewards, float)
            flat = (self.n_states * self.n_actions, self.n_states)
            if table.shape == self.shape:
                dense = table.toarray() if sparse.issparse(table) else table
                expected = np.ascontiguousarray(np.where(self.playable, dense, 0.0))
            elif table.shape in (flat, (*self.shape, self.n_states)):
                rows = table.reshape(flat)
                rows = sparse.csr_array(rows) if sparse.issparse(rows) else rows
                each = np.asarray(rows[outcomes.pairs, outcomes.successors], float).ravel()
                outcomes = replace(outcomes, rewards=each)
            elif table.shape in ((self.n_states,), (1, self.n_states), (self.n_states, 1)):
                on_arrival = (table.toarray() if sparse.issparse(table) else table).ravel()
                outcomes = replace(outcomes, rewards=on_arrival[outcomes.successors])
            else:
                raise ValueError(
                    f"rewards must have shape {self.shape} or the shape of the transitions, or "
                    f"have one entry for each next state; got the shape {table.shape}"
                )
        if outcomes.rewards is not None:
            expected = outcomes.total(outcomes.probabilities * outcomes.rewards).reshape(self.shape)
        bad = ~np.isfinite(expected)
        if bad.any():
            raise ValueError(
                f"the reward of {pair_name(self, int(bad.argmax()))} is {expected[bad][0]}; "
                "rewards must be finite (to rule an action out, mark it as unavailable)"
            )
        return outcomes, expected

    def _dynamics(self) -> Dynamics:
        held = self.outcomes
        targets = held.successors.view(np.uint32)
        ends = held.ends
        if self.terminal.any():
            entered = self.terminal[held.successors]
            ends = entered if ends is None else ends | entered
        if ends is None or not ends.any():
            return Dynamics(held.indptr, targets, held.probabilities, not self.terminal.any())
        targets = np.where(ends, np.uint32(self.n_states), targets)
        return Dynamics(held.indptr, targets, held.probabilities, False)


def pair_name(mdp: Model, pair: int) -> str:
    """Describe the state-action pair with the index ``pair`` = s·A + a, for an error message."""
    state, action = divmod(int(pair), mdp.n_actions)
    return f"state {mdp.states[state]!r}, action {mdp.actions[action]!r}"


def table_simulator(mdp: Model) -> TableSimulator:
    """Return a simulator that draws steps and rollouts from the model's table."""
    return TableSimulator(mdp.dynamics, mdp.rewards, mdp.outcomes.rewards)


def own_discount(mdp: Model | None, otherwise: float) -> float:
    """Return the discount that came with the model, or ``otherwise`` if none did."""
    return otherwise if mdp is None or mdp._gamma is None else mdp._gamma


def _labels(name: str, labels: Sequence[Hashable] | None, size: int) -> Sequence[Hashable]:
    if labels is None:
        return range(size)
    if len(labels) != size or len(set(labels)) != size:
        raise ValueError(f"{name} must be {size} different labels, got {len(set(labels))}")
    if isinstance(labels, range):
        return labels
    return [label.item() if isinstance(label, np.generic) else label for label in labels]


def _flags(name: str, flags: ArrayLike | None, shape: tuple[int, ...], default: bool) -> Bools:
    if flags is None:
        return np.full(shape, default)
    table = np.asarray(flags)
    if table.shape != shape or not np.isin(table, (0, 1)).all():
        raise ValueError(
            f"{name} must be booleans of shape {shape}, got {table.dtype} of shape {table.shape}"
        )
    return table.astype(bool, order="C")
