"""What ``solve`` hands back."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from gpmd_agent.algorithms.known_model import Optimum
from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.policies.actor import Actor
from gpmd_agent.policies.policy import Policy
from gpmd_agent.problems.base import Problem, Stance
from gpmd_agent.problems.frame import Frame
from gpmd_agent.problems.goal import Goal
from gpmd_agent.problems.known import ModelProblem
from gpmd_agent.regularizers import Bounds
from gpmd_envs.numerics.arrays import Floats, State


@dataclass(frozen=True, eq=False)
class Solution(Policy):
    """A policy, its regularized values, and how far it can be from the best.

    Attributes:
        policy, q: (S, A). v: (S,). value: ``v`` from the start distribution.
        states, actions: The labels of the rows and the columns.
        costs: What the policy spends of each budget.
        shadow_prices: The value gained for each unit by which a budget's limit is raised.
    """

    policy: Floats = field(repr=False)
    q: Floats = field(repr=False)
    v: Floats = field(repr=False)
    value: float
    certificate: Certificate
    states: Sequence[Hashable] = field(repr=False)
    actions: Sequence[Hashable] = field(repr=False)
    iterations: int
    costs: Floats
    shadow_prices: Floats
    # The frame and the hard rules, as plain data, so that a solution pickles and holds no model.
    _setting: State = field(default_factory=dict, repr=False, kw_only=True)

    @cached_property
    def _actor(self) -> Actor:  # type: ignore[override]
        return Actor(None)

    def _acting(self) -> tuple[Problem, Stance]:
        return self._posed

    @cached_property
    def _posed(self) -> tuple[Problem, Stance]:
        setting = {"spaces": None, "labels": (self.states, self.actions), **self._setting}
        rules = Bounds(setting.get("lower", 0.0), setting.get("upper", 1.0))
        return ruled(Frame.restored(setting, listed=True), rules), Stance(self.policy, self.q)

    def _in(self, frame: Frame) -> "Solution":
        """The same solution, predicting in ``frame`` instead of its labels."""
        return replace(self, _setting=self._setting | frame.state())

    def _content(self) -> State:
        held = {each.name: getattr(self, each.name) for each in fields(self)}
        kind = type(self).__name__.lower()
        return {"kind": kind, "fields": {**held, "certificate": vars(self.certificate)}}

    @classmethod
    def _restored(cls, content: State) -> "Solution":
        held = content["fields"]
        return cls(**{**held, "certificate": Certificate(**held["certificate"])})


def ruled(frame: Frame, rules: Bounds) -> Problem:
    """A problem that is only there to predict in."""
    available = np.ones((len(frame.axes.states), len(frame.axes.actions)), bool)
    return Problem(frame, Goal(rules, 0.0), available, None)


def found(problem: ModelProblem, best: Optimum) -> State:
    """The fields of a ``Solution``."""
    mdp, form = problem.mdp, problem.oracle.form
    return {
        "policy": best.choice.policy,
        "q": problem.tidy(best.q),
        "v": best.v,
        "value": float(mdp.initial @ best.v),
        "certificate": best.certificate,
        "states": mdp.states,
        "actions": mdp.actions,
        "iterations": best.iterations,
        "costs": best.costs,
        "shadow_prices": best.prices,
        "_setting": {"lower": form.lower, "upper": form.upper},
    }
