"""What the loop asks of a Q-function."""

from abc import ABC, abstractmethod
from typing import Any

from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.policies.policy import NoTable, Policy
from gpmd_envs.numerics.arrays import Floats, State


class QFunction(ABC):
    """Action values in reward units. An instance never changes."""

    @abstractmethod
    def __call__(self, inputs: Any) -> Floats:
        """(n, A) for a batch of observations: row numbers, or vectors of features."""

    def mixed(self, other: Any, share: float) -> "QFunction":
        """(1 − share)·self + share·other, for the kinds whose dual averages the estimates."""
        raise NotImplementedError

    @abstractmethod
    def policy(
        self, problem: Any, temperature: float, tolerance: float, choice: Choice | None = None
    ) -> Policy:
        """argmax ⟨q, p⟩ − temperature·h(p). ``choice`` is the oracle's answer, if it is known."""

    @abstractmethod
    def state(self) -> State:
        """Plain data and arrays, to be saved."""

    @abstractmethod
    def restored(self, state: State) -> "QFunction":
        """Another of the same kind, from its ``state``."""

    @property
    def table(self) -> Floats:
        """(S, A), where the states can be listed."""
        raise NoTable
