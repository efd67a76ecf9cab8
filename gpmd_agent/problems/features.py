"""Problems for function approximation: an observation is a vector of features, not a row."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.problems.base import Problem
from gpmd_agent.problems.lazy_rules import UNNUMBERED, LazyRules
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.regularizers.base import functions_in
from gpmd_agent.regularizers.tables import ByObservation
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.play.adapters import Observation
from gpmd_envs.play.collector import Transition

_CACHED_RULES = 10_000


class Batch(NamedTuple):
    """Observations, as a Q-function and the oracle take them."""

    inputs: Floats  # (n, width)
    oracle: Oracle  # The rules and the mask at each.


class FeatureProblem(Problem):
    """No list of states exists, so the policy is solved for each batch of observations.

    Attributes:
        shape: That of a ``Box`` of observations, or else of the flattened observation.
        recent: A few observations from the last iteration, at which the history records the
            oracle's gap and any breach of the rules.
    """

    def __init__(self, spaces: Spaces, objective: Objective) -> None:
        super().__init__(spaces, objective)
        self.rules, self.observations = LazyRules(self.axes, objective), spaces.observations
        space = self.observations.space
        try:
            self.width = gym.spaces.flatdim(space)
        except (ValueError, NotImplementedError):
            raise ValueError(f"a network cannot read the space {space}") from None
        parts = objective.regularizer.parts if objective.regularizer else ()
        held = [x for _, part in parts for x in getattr(part, "arguments", {}).values()]
        held += [budget.cost for budget in objective.budgets]
        if self.observations.continuous and any(isinstance(table, dict) for table in held):
            raise ValueError(
                "no table can name continuous states; give a rule or a cost as one row for all "
                "states, or a function of the observation"
            )
        self.shape = (isinstance(space, gym.spaces.Box) and space.shape) or (self.width,)
        self._costs = [
            cost if isinstance(cost, str | ByObservation) else self.axes.resolve("cost", cost, 0.0)
            for cost in (budget.cost for budget in objective.budgets)
        ]
        tables = [cost for cost in self._costs if isinstance(cost, np.ndarray)]
        self._by_state = max([self.rules.terms.rows, *map(len, tables)]) > 1
        self._functions = functions_in(self.rules.functions)
        self._cached_rules: dict[Any, Floats] = {}
        self._template = self.rules.oracle(np.zeros(0, np.int64), observations=[])
        self.recent = Batch(np.zeros((0, self.width)), self._template)

    @property
    def oracle(self) -> Oracle:
        return self.recent.oracle

    def batch(self, observations: Sequence[Observation]) -> Batch:
        inputs = np.array([self.inputs(key) for key, _ in observations])
        return self.batch_of(inputs, np.array(list(map(self.rules_at, observations))))

    def batch_of(self, inputs: Floats, rules: Floats) -> Batch:
        """A batch from the ``inputs`` and the ``rules_at`` of its observations."""
        states = self._states(inputs) if self._template.terms.custom else np.arange(len(inputs))
        return Batch(inputs, self._template.with_tables(rules, states))

    def inputs(self, key: Hashable) -> Floats:
        """An observation as one vector, with each discrete part one-hot."""
        index = self.observations
        index.digits(key)  # Refuses a discrete part that is outside its space.
        if isinstance(index.space, gym.spaces.Box):
            return index.value_of(key).ravel()
        return np.asarray(gym.spaces.flatten(index.space, index.value_of(key)))

    def rules_at(self, observation: Observation) -> Floats:
        """The rules and the mask at an observation, as one row of ``Oracle.tables``."""
        (key, mask), actions = observation, len(self.axes.actions)
        state, value = self._number(key), self._functions and self.observations.value_of(key)
        alike = mask, state, *(function(value, actions).tobytes() for function in self._functions)
        if alike not in self._cached_rules:
            if len(self._cached_rules) >= _CACHED_RULES:
                self._cached_rules.clear()
            allowed = None if mask is None else np.frombuffer(mask, bool)[None]
            seen = [self.observations.value_of(key)]
            oracle = self.rules.oracle(np.array([state]), allowed, None, seen)
            self._cached_rules[alike] = oracle.tables()[0]
        return self._cached_rules[alike]

    def costs_of(self, step: Transition) -> list[float]:
        """What a step costs of each budget."""
        (key, _), observed, costs = step.observation, iter(step.costs), []
        for cost in self._costs:
            if isinstance(cost, str):
                costs.append(next(observed))
            elif isinstance(cost, ByObservation):
                costs.append(
                    cost(self.observations.value_of(key), len(self.axes.actions))[step.action]
                )
            else:
                costs.append(cost.item(min(self._number(key), len(cost) - 1), step.action))
        return costs

    def _number(self, key: Hashable) -> int:
        return self.observations.find(key, UNNUMBERED) if self._by_state else UNNUMBERED

    def _states(self, inputs: Floats) -> Any:
        """For a user's regularizer: row numbers if the space is listed, or else observations."""
        index, space = self.observations, self.observations.space
        if isinstance(space, gym.spaces.Box):
            values = inputs.reshape(len(inputs), *space.shape).astype(space.dtype)
        else:
            values = np.fromiter((gym.spaces.unflatten(space, x) for x in inputs), object)
        return values if index.open else np.array(list(map(index.index, values)))
