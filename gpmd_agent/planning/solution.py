"""What ``solve`` hands back."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any
from warnings import warn

import numpy as np

from gpmd_agent.algorithms.known_model import Optimum
from gpmd_agent.certificates.certificate import (
    Certificate,
    described_certificate,
    restored_certificate,
)
from gpmd_agent.onnx_export.writing import export_network
from gpmd_agent.policies.action_sampler import ActionSampler, probabilities
from gpmd_agent.policies.policy import TablePolicy
from gpmd_agent.policies.predictor import Predictor
from gpmd_agent.problems.known import ModelProblem
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.problems.tabular import TabularProblem
from gpmd_agent.regularizers import Bounds
from gpmd_envs.checks import require_count
from gpmd_envs.files.writing import PathLike
from gpmd_envs.numerics.arrays import Floats, State


@dataclass(frozen=True, eq=False)
class Solution(Predictor):
    """A policy, its regularized values, and how far it can be from the best.

    Attributes:
        policy, q: (S, A). v: (S,). value: ``v`` from the start distribution.
            With a horizon each table has one more axis in front, for the step. For the long-run
            average, ``value`` is the gain and ``v`` the bias.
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
    # The spaces and the hard rules, as plain data, so that a solution pickles and holds no model.
    _setting: State = field(default_factory=dict, repr=False, kw_only=True)

    @cached_property
    def _action_sampler(self) -> ActionSampler:  # type: ignore[override]
        return ActionSampler(None)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
        *,
        t: int | None = None,
    ) -> tuple[Any, Any]:
        """As for ``GPMD``. With a horizon, ``t`` is the number of decisions already made.

        Given ``episode_start`` instead, as SB3's ``evaluate_policy`` does, ``state`` keeps the
        count.
        """
        if self.policy.ndim == 2 or t is not None or episode_start is None:
            return self._action_sampler.act(
                self._at(t), observation, deterministic, action_masks
            ), None
        elapsed = np.where(episode_start, 0, 0 if state is None else state).astype(int)
        steps = np.minimum(elapsed, len(self.policy) - 1)
        by_step = {
            x: self._action_sampler.act(self._at(x), observation, deterministic, action_masks)
            for x in set(steps.flat)
        }
        if len(by_step) == 1:
            return by_step.popitem()[1], elapsed + 1
        return np.array([by_step[step][i] for i, step in enumerate(steps)]), elapsed + 1

    def action_probabilities(
        self, observation: Any, action_masks: Any = None, *, t: int | None = None
    ) -> Floats:
        """The distribution that ``predict`` draws from."""
        return probabilities(self._at(t), observation, action_masks)

    def export(self, path: PathLike) -> None:
        """As for ``GPMD``: a fit with a network is written to ``.onnx``."""
        export_network(self._policy, path)

    def _at(self, t: int | None) -> TablePolicy:
        policy = self._policy
        if self.policy.ndim == 2:
            return policy
        if t is None and len(self.policy) > 1:
            warn(
                "this policy depends on the step, and is taken at the first; pass t=", stacklevel=3
            )
        if (t := require_count("t", t or 0, least=0)) >= len(self.policy):
            raise ValueError(f"t must be below the horizon of {len(self.policy)}, got {t}")
        return TablePolicy.of(policy.problem, policy.probabilities[t], policy.q[t])

    def _current_policy(self) -> TablePolicy:
        return self._policy

    @cached_property
    def _policy(self) -> TablePolicy:
        setting = {"spaces": None, "labels": (self.states, self.actions), **self._setting}
        rules = Bounds(setting.get("lower", 0.0), setting.get("upper", 1.0))
        problem = prediction_problem(Spaces.restored(setting, listed=True), rules)
        return TablePolicy.of(problem, self.policy, np.maximum(self.q, -1e150))

    def _in(self, spaces: Spaces) -> "Solution":
        """The same solution, predicting in ``spaces`` instead of its labels."""
        return replace(self, _setting=self._setting | spaces.state())

    def _content(self) -> State:
        held = {each.name: getattr(self, each.name) for each in fields(self)}
        kind = type(self).__name__.lower()
        return {
            "kind": kind,
            "fields": {**held, "certificate": described_certificate(self.certificate)},
        }

    @classmethod
    def _restored(cls, content: State) -> "Solution":
        held = content["fields"]
        return cls(**{**held, "certificate": restored_certificate(held["certificate"])})


def prediction_problem(spaces: Spaces, rules: Bounds) -> TabularProblem:
    """A problem that is only there to predict in."""
    available = np.ones((len(spaces.axes.states), len(spaces.axes.actions)), bool)
    return TabularProblem(spaces, Objective(rules, 0.0), available, None)


def solution_fields(problem: ModelProblem, best: Optimum) -> State:
    """The fields of a ``Solution``."""
    mdp, form = problem.model, problem.oracle.form
    return {
        "policy": best.choice.policy,
        "q": problem.reported_q(best.q),
        "v": best.v,
        "value": best.value,
        "certificate": best.certificate,
        "states": mdp.states,
        "actions": mdp.actions,
        "iterations": best.iterations,
        "costs": best.costs,
        "shadow_prices": best.multipliers,
        "_setting": {"lower": form.lower, "upper": form.upper},
    }
