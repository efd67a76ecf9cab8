"""Problems whose Q is a function of the observation, not a table."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NoReturn

import numpy as np
from gymnasium import spaces

from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.oracle.separable import maximize
from gpmd_agent.problems.base import Offer, Stance
from gpmd_agent.problems.frame import Frame
from gpmd_agent.problems.goal import Goal
from gpmd_agent.problems.unlisted import UNNAMED, UnlistedProblem
from gpmd_agent.regularizers.base import functions_in
from gpmd_agent.regularizers.tables import ByObservation
from gpmd_envs.numerics.arrays import Bools, Floats, State
from gpmd_envs.play.lanes import Sight, costs_in

_REMEMBERED = 10_000


class ContinuousProblem(UnlistedProblem):
    """The dual holds a network's weights, and the oracle answers one observation at a time.

    The problem's own rows are ``probes``: a few recent sights, on which each step is recorded.
    """

    tabular = False
    q_of: Callable[[Floats, Floats], Floats]  # (weights, inputs) -> Q. The evaluator sets it.

    def __init__(self, frame: Frame, goal: Goal) -> None:
        super().__init__(frame, goal)
        if (
            self.terms.custom
            or self.terms.rows > 1
            or any(isinstance(x.cost, dict) for x in goal.budgets)
        ):
            raise ValueError(
                "the 'network' evaluator takes built-in regularizers, whose tables are one row for "
                "all states or a function of the observation"
            )
        try:
            self.width = spaces.flatdim(self.observations.space)
        except (ValueError, NotImplementedError):
            raise ValueError(f"a network cannot read the space {self.observations.space}") from None
        self._functions, self._oracles = functions_in(self.functions), dict[Any, Oracle]()
        self.probe([])

    def inputs(self, key: Hashable) -> Floats:
        """An observation as one vector, with each discrete part one-hot."""
        index = self.observations
        index.digits(key)  # Refuses a discrete part that is outside its space.
        if isinstance(index.space, spaces.Box):
            return index.value_of(key).ravel()
        return np.asarray(spaces.flatten(index.space, index.value_of(key)))

    def oracle_at(self, sight: Sight) -> Oracle:
        """Observations at which the rules say the same share an oracle."""
        seen = self._functions and self.observations.value_of(sight[0])
        actions = len(self.axes.actions)
        alike = sight[1], *(function(seen, actions).tobytes() for function in self._functions)
        if alike not in self._oracles:
            if len(self._oracles) >= _REMEMBERED:
                self._oracles.clear()
            self._oracles[alike] = self._oracle_over([sight])
        return self._oracles[alike]

    def costs_of(self, key: Hashable, action: int, info: Any) -> list[float]:
        """What a step costs of each budget."""
        costs = []
        for cost in (budget.cost for budget in self.goal.budgets):
            if isinstance(cost, str):
                costs += costs_in([cost], info)
            elif isinstance(cost, ByObservation):
                costs.append(cost(self.observations.value_of(key), len(self.axes.actions))[action])
            else:
                costs.append(self.axes.resolve("cost", cost, 0.0).item(0, action))
        return costs

    def probe(self, sights: Sequence[Sight]) -> None:
        self._probes = np.reshape([self.inputs(key) for key, _ in sights], (-1, self.width))
        self._oracle = self._oracle_over(sights)

    def scores(self, held: Floats) -> Floats:
        return self._q(held, self._probes)

    def stance(self, policy: Floats, held: Floats, temperature: float) -> Stance:
        return Stance(policy, held, temperature)

    def offer(self, stance: Stance, key: Hashable, allowed: Bools) -> Offer:
        oracle = self.oracle_at((key, allowed.tobytes()))
        q = self._q(stance.scores, self.inputs(key)[None])
        p = maximize(oracle.form, q, stance.temperature, 1e-9 * stance.temperature)[0]
        return Offer(p[0], oracle.lower[0], oracle.upper[0], "some states")

    def tidy(self, q: Floats) -> Floats:
        return q

    def whole(self, table: Any) -> NoReturn:
        raise NoTable(
            "a network has no table of states; ask action_probabilities(observation) instead"
        )

    def state(self) -> State:
        return self.frame.state()

    def _q(self, weights: Floats, inputs: Floats) -> Floats:
        if weights.size and len(inputs):
            return self.q_of(weights, inputs)
        return np.zeros((len(inputs), len(self.axes.actions)))

    def _oracle_over(self, sights: Sequence[Sight]) -> Oracle:
        masks = b"".join(mask or b"\1" * len(self.axes.actions) for _, mask in sights)
        allowed = np.frombuffer(masks, bool).reshape(-1, len(self.axes.actions))
        seen = [self.observations.value_of(key) for key, _ in sights]
        return self.oracle_for(np.full(len(sights), UNNAMED), allowed, None, seen)


class NoTable(ValueError, AttributeError):
    """Also an ``AttributeError``, so that ``hasattr`` and debuggers pass over the table."""
