"""The objective and the rules that the user asks for, independent of any particular states."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from gpmd_agent.oracle import Oracle
from gpmd_agent.problems.budget import Budget
from gpmd_agent.problems.criterion import Criterion
from gpmd_agent.regularizers import ActionCost, Regularizer
from gpmd_agent.regularizers.base import Sum, functions_in, terms_of
from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.regularizers.terms import ENTROPY, Terms
from gpmd_envs.checks import checked_number
from gpmd_envs.play.durations import Duration


@dataclass(frozen=True)
class Objective:
    """What a policy should maximize, with the rules and the budgets that it must obey."""

    regularizer: Regularizer | None
    gamma: float
    oracle_type: type[Oracle] = Oracle
    budgets: Sequence[Budget] = ()
    action_levels: object = None
    # Whether the objective is the long-run average reward. If so, ``gamma`` is only used for
    # learning.
    average: bool = False
    duration: str | None = None  # The key of ``info`` with a step's length in time.

    @property
    def named_costs(self) -> list[str]:
        """The budgets' costs that are names: keys of ``info``, or columns of a log.

        These costs can only be observed in steps, since no model holds them.
        """
        return [budget.cost for budget in self.budgets if isinstance(budget.cost, str)]

    @property
    def observed_costs(self) -> list[str]:
        """The names to read at each step: ``named_costs``, and then the duration's key, if any."""
        names = self.named_costs
        return names if self.duration is None else [*names, Duration(self.duration)]

    @property
    def criterion(self) -> Criterion:
        """How the reward is summed."""
        return Criterion(1.0 if self.average else self.gamma, self.average, duration=self.duration)

    @property
    def criteria(self) -> list[Criterion]:
        """The criterion of the reward, followed by the criterion of each budget's cost."""
        return [self.criterion, *(self.criterion.of_cost(budget.per) for budget in self.budgets)]

    def __post_init__(self) -> None:
        object.__setattr__(self, "gamma", checked_number("gamma", self.gamma, 0, 1, "[]"))

    def terms(self, axes: Axes) -> Terms:
        """Return the regularizer's coefficients, resolved for these states and actions.

        If there is no penalty, entropy is added as the mirror map. With τ = 0 the update is then
        natural policy gradient.
        """
        if self.regularizer is None:
            return Terms() + ENTROPY
        terms = terms_of(self.regularizer, axes)
        return terms if self.regularizer.has_penalty else terms + ENTROPY

    def split(self) -> tuple["Objective", Regularizer | None]:
        """Split off the rules that are functions of the observation.

        Returns the objective without those rules, and their sum, or None if there are none.
        """
        if not (self.regularizer and functions_in(self.regularizer)):
            return self, None
        fixed, rest = (
            [each for each in self.regularizer.parts if bool(functions_in(each[1])) == wanted]
            for wanted in (False, True)
        )
        # ``terms`` adds entropy as the mirror map to any objective that has no penalty. The user's
        # penalty may be among the rules that are split off here, and no entropy must be added then.
        # An ``ActionCost`` of zero prevents that: it counts as a penalty, but changes no value.
        if self.regularizer.has_penalty:
            fixed.append((1.0, ActionCost(0.0)))
        return replace(self, regularizer=Sum(tuple(fixed))), Sum(tuple(rest))


def checked_tau(regularizer: Regularizer | None, tau: float | None) -> float:
    """The weight of the penalty, which is 0 where there are only hard rules."""
    if not isinstance(regularizer, Regularizer | None):
        raise TypeError(
            f"regularizer must be an instance such as Entropy(), or None; got {regularizer!r}"
        )
    weight = None if tau is None else checked_number("tau", tau, 0, math.inf)
    if regularizer is None or not regularizer.has_penalty:
        return 0.0
    if weight is None:
        raise ValueError(
            f"{regularizer} is a penalty, so it needs tau, its weight in reward units; try a small "
            "value such as 0.001"
        )
    return weight
