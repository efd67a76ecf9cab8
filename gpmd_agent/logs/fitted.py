"""What ``fit`` hands back."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.planning.solution import Solution, prediction_problem
from gpmd_agent.policies.policy import TablePolicy
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.regularizers import Bounds, Regularizer
from gpmd_agent.regularizers.base import functions_in
from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.regularizers.terms import Terms
from gpmd_envs.files.features import Layout
from gpmd_envs.files.log_table import Log
from gpmd_envs.numerics.arrays import Floats, State
from gpmd_envs.play.labels import LabelIndex, LogStates


@dataclass(frozen=True, eq=False)
class Fit(Solution):
    """A ``Solution`` whose values are those of the pessimistic model.

    It predicts from raw values: one for each column of the state, in order or by name. In a state
    that the log never shows, it does what the log does overall, within the rules.

    Attributes:
        tau: The weight of the penalty, as given or chosen.
        behaviour: (S, A), the logged policy. visits: (S,), the logged steps from each state.
        gain, gain_interval: The return over the logged behaviour, and its 95% interval.
        thin_states: Those with little data, the ones that the policy visits most coming first.
        bins: The inner edges of each binned column.
    """

    tau: float
    behaviour: Floats = field(repr=False)
    visits: Floats = field(repr=False)
    gain: float
    gain_interval: tuple[float, float]
    thin_states: list[Hashable] = field(repr=False)
    bins: dict[Any, list[float]] = field(default_factory=dict, repr=False)

    @cached_property
    def _policy(self) -> TablePolicy:
        if "elsewhere" not in self._setting:
            return super()._policy
        setting, shape = self._setting, self.policy.shape
        lower, upper, policy, q = (
            np.vstack([np.broadcast_to(table, shape), row])
            for table, row in zip(
                (setting["lower"], setting["upper"], self.policy, self.q),
                setting["elsewhere"],
                strict=True,
            )
        )
        states = LogStates(self.states, Layout(*setting["layout"]), setting["strict"])
        spaces = Spaces(states, LabelIndex(self.actions, "action"), (states.labels, self.actions))
        return TablePolicy.of(prediction_problem(spaces, Bounds(lower, upper)), policy, q)


def predicting_in(log: Log, overall: Floats, regularizer: Regularizer | None) -> State:
    """What ``Fit`` needs to read raw values, and to act in a state that is not in the log.

    The rules there are those that hold in every state of the log. If a rule is a function, only
    that could say what is allowed, so such a state is refused.
    """
    terms = regularizer.terms(Axes(log.states, log.actions)) if regularizer else Terms()
    everywhere = Terms(lower=terms.lower.min(axis=0)[None], upper=terms.upper.max(axis=0)[None])
    oracle = Oracle(everywhere, np.arange(1), len(overall), None)
    usual = overall[None] / overall.sum()
    rows = [np.array(x) for x in (oracle.lower, oracle.upper, oracle.project(usual, usual), usual)]
    return {
        "layout": tuple(log.layout),
        "elsewhere": rows,
        "strict": bool(functions_in(regularizer)),
    }
