"""The interface of a Q-function, as the GPMD loop uses it."""

from abc import ABC, abstractmethod
from typing import Any

from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.policies.policy import NoTable, Policy
from gpmd_envs.numerics.arrays import Array, Floats, State


class QFunction(ABC):
    """Action values in reward units. An instance never changes."""

    @abstractmethod
    def __call__(self, inputs: Array) -> Floats:
        """Return the (n, A) values for a batch of state indices or of feature vectors."""

    def mixed(self, other: Any, share: float) -> "QFunction":
        """Return (1 − share)·self + share·other.

        GPMD uses this to keep its dual variable ξ as a weighted average of the estimates of Q. A
        subclass whose ξ is updated in another way does not implement it.
        """
        raise NotImplementedError

    @abstractmethod
    def policy(
        self, problem: Any, temperature: float, tolerance: float, choice: Choice | None = None
    ) -> Policy:
        """Return the policy argmax ⟨q, p⟩ − temperature·h(p).

        ``choice`` is the oracle's solution of that problem, if the caller has it already.
        """

    @abstractmethod
    def state(self) -> State:
        """Return the Q-function as plain data and arrays, for saving."""

    @abstractmethod
    def restored(self, state: State) -> "QFunction":
        """Return a Q-function of the same class, rebuilt from a saved ``state``."""

    @property
    def table(self) -> Floats:
        """The (S, A) table of values. Raises ``NoTable`` if the states cannot be enumerated."""
        raise NoTable
