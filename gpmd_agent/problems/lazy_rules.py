"""The rules of a problem whose states are not all known in advance."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spelling import named_pairs
from gpmd_agent.regularizers.base import terms_of
from gpmd_agent.regularizers.tables import Axes, ObservedAxes
from gpmd_agent.regularizers.terms import Terms
from gpmd_envs.files.coding import NamedLabels
from gpmd_envs.numerics.arrays import Bools, Floats, Ints

# A rule's bounds or costs may be an (S, A) array, indexed by the state's number. This number stands
# for a state that has no row of its own in any such array.
UNNUMBERED = np.iinfo(np.int64).max


class LazyRules:
    """Rules whose functions are evaluated only at the observations that occur.

    Attributes:
        functions: The rules that are functions of the observation, or None if there are none.
        terms: The coefficients of all other rules, such as costs and probability bounds, as arrays
            with a column for each action.
        unmasked_oracle: The solver that computes a policy from Q under ``terms``, without action
            masks. It has one row for each row of the arrays in ``terms``.
        named: The state labels that the rules mention, which are used to detect misspelled
            observations. It is empty if a model or a space lists all the states.
    """

    def __init__(self, axes: Axes, objective: Objective) -> None:
        fixed, self.functions = objective.split()
        self.axes = axes
        self.terms = fixed.terms(axes)
        pairs = named_pairs(objective) if axes.open else []
        self.named = NamedLabels("state", (state for state, _ in pairs))
        self._type = objective.oracle_type
        states = np.arange(self.terms.rows)
        blank = self.terms.at(states).blank[:, 0] & (states >= 0)
        # Constructing the oracle validates the rules' bounds and costs, so an invalid rule is
        # reported before the first step of learning.
        self.unmasked_oracle = self._type.checked(self.terms, axes, states, None, blank)

    def oracle(
        self,
        states: Ints,
        available: Bools | None = None,
        terminal: Bools | None = None,
        observations: Sequence[Any] | None = None,
        answers: Mapping[int, Floats] | None = None,
    ) -> Oracle:
        """Return the ``Oracle`` that computes a policy from Q under the rules, in these ``states``.

        ``states`` are state numbers. ``observations`` must be given if any state has no number,
        because its observation then cannot be looked up. If the caller has already evaluated some
        of the rules' functions at these observations, ``answers`` maps the ``id`` of each such
        function to its results.
        """
        axes = self.axes
        if observations is None:
            if self.functions is None or not len(states):
                return self._type.checked(self.terms, axes, states, available, terminal)
            assert axes.observe is not None
            observations = list(map(axes.observe, states.tolist()))
        observed = ObservedAxes(
            axes.states, axes.actions, axes.open, None, states, observations, answers or {}
        )
        terms = self.terms.at(states) + (
            terms_of(self.functions, observed) if self.functions else Terms()
        )
        oracle = self._type.checked(terms, observed, np.arange(len(states)), available, terminal)
        oracle.states = states
        return oracle
