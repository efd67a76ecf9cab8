"""``Solution``: the result of ``solve``."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from gpmd_agent.algorithms.known_model import Optimum
from gpmd_agent.certificates.certificate import (
    Certificate,
    described_certificate,
    restored_certificate,
)
from gpmd_agent.onnx_export.writing import export_network
from gpmd_agent.policies.action_sampler import ActionSampler
from gpmd_agent.policies.policy import TablePolicy
from gpmd_agent.policies.predictor import Predictor
from gpmd_agent.problems.budget import Budget, restored_budgets, tied
from gpmd_agent.problems.criterion import Criterion
from gpmd_agent.problems.known import ModelProblem
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.problems.tabular import TabularProblem
from gpmd_agent.regularizers import Bounds
from gpmd_envs.checks import require_count
from gpmd_envs.files.writing import PathLike
from gpmd_envs.numerics.arrays import Bools, Floats, State


@dataclass(frozen=True)
class Metadata:
    """The facts about its problem that a solution stores. They are plain data, without a model.

    Attributes:
        gamma: The discount.
        average: Whether the long-run average reward per step was maximized.
        budgets: The budgets, as ``described_budgets`` returns them.
        spaces: The environment's spaces, as ``Spaces.state`` returns them, or None if the model did
            not come from an environment.
        lower: The floors on the action probabilities, in a shape that broadcasts to (S, A).
        upper: The caps on the action probabilities. An unavailable action has a cap of 0.
        terminal: (S,) Whether each state is terminal.
    """

    gamma: float = 0.99
    average: bool = False
    budgets: Sequence[State] = ()
    spaces: State | None = None
    lower: Floats | float = 0.0
    upper: Floats | float = 1.0
    terminal: Bools | None = None


@dataclass(frozen=True, eq=False)
class Solution(Predictor):
    """A policy, its regularized values, and a bound on how far it is from optimal.

    With a horizon, ``policy``, ``q`` and ``v`` have one more axis in front, for the step.

    Attributes:
        policy: (S, A) The probability of each action in each state.
        q: (S, A) The regularized action values.
        v: (S,) The regularized state values. For the long-run average, this is the bias.
        value: The expected value from the start distribution. For the long-run average, this is the
            gain.
        certificate: The bound on the policy's suboptimality.
        states: The labels of the tables' rows.
        actions: The labels of the tables' columns.
        iterations: The number of iterations that the solver took.
        costs: The policy's expected cost for each budget.
        shadow_prices: Each budget's Lagrange multiplier, which is the value gained for each unit by
            which the budget's limit is raised.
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
    _metadata: Metadata = field(default=Metadata(), repr=False, kw_only=True)
    _budget_status: tuple[str, ...] = field(default=(), repr=False, kw_only=True)
    # The budgets with the user's cost functions. Saving and pickling leave this field out.
    _budgets: Sequence[Budget] | None = field(default=None, repr=False, kw_only=True)

    # The fields that hold dataclasses, with their types. Each is saved as a dict.
    _records: ClassVar[dict[str, type]] = {"_metadata": Metadata}

    @cached_property
    def _action_sampler(self) -> ActionSampler:  # type: ignore[override]
        return ActionSampler(None)

    @property
    def budget_status(self) -> tuple[str, ...]:
        """For each budget, "kept", "likely" or "over", as in ``GPMD.budget_status``.

        ``solve`` keeps every budget, or else raises an error.
        """
        return self._budget_status

    @property
    def _estimated_costs(self) -> Floats:
        return self.costs

    def predict(
        self,
        observation: object,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
        action_masks: object = None,
        *,
        t: int | None = None,
    ) -> tuple[Any, Any]:
        """Choose an action for one observation or a batch, as Stable-Baselines3 does.

        Args:
            observation: One observation, or a batch of observations.
            state: With a horizon, the state that the previous call returned, which counts the
                decisions made so far. It is used together with ``episode_start``.
            episode_start: For each observation, whether it begins an episode. With a horizon,
                passing ``state`` and ``episode_start``, as SB3's ``evaluate_policy`` does, replaces
                ``t``.
            deterministic: Whether to take the likeliest action, except in a state where always
                doing so would break a cap or a floor. A policy with budgets always samples.
            action_masks: The allowed actions for each observation.
            t: With a horizon, the number of decisions already made.

        Returns:
            The action or batch of actions, and the ``state`` for the next call. The state is None
            unless it counts the decisions.

        Raises:
            ValueError: The policy depends on the step and neither ``t`` nor ``episode_start`` is
                given, or ``t`` is not below the horizon.
            BudgetError: The policy is over a budget.
        """
        self._require_budgets()
        deterministic = self._may_be_greedy(deterministic)
        if self.policy.ndim == 2 or t is not None or episode_start is None:
            return self._action_sampler.act(
                self._policy_at(t), observation, deterministic, action_masks
            ), None
        elapsed = np.where(episode_start, 0, 0 if state is None else state).astype(int)
        steps = np.minimum(elapsed, len(self.policy) - 1)
        by_step = {
            x: self._action_sampler.act(
                self._policy_at(x), observation, deterministic, action_masks
            )
            for x in set(steps.flat)
        }
        if len(by_step) == 1:
            return by_step.popitem()[1], elapsed + 1
        return np.array([by_step[step][i] for i, step in enumerate(steps)]), elapsed + 1

    def action_probabilities(
        self,
        observation: object,
        action_masks: object = None,
        *,
        state: Any = None,
        t: int | None = None,
    ) -> Floats:
        """Return the distribution that ``predict`` draws from.

        Args:
            observation: One observation, or a batch of observations.
            action_masks: The allowed actions for each observation.
            state: Ignored. It is accepted so that all policies can be called in the same way.
            t: With a horizon, the number of decisions already made.

        Returns:
            The action probabilities, with the shape (A,) for one observation or (n, A) for a batch.

        Raises:
            ValueError: The policy depends on the step and ``t`` is not given, or ``t`` is not below
                the horizon.
            BudgetError: The policy is over a budget.
        """
        self._require_budgets()
        return self._action_sampler.probabilities(self._policy_at(t), observation, action_masks)

    def export(self, path: PathLike) -> None:
        """Write the network of a ``Fit`` to an ONNX file, as ``GPMD.export`` does.

        A tabular policy, such as the result of ``solve``, cannot be exported. Export a tree from
        ``distill`` instead.

        Args:
            path: The file to write, which must end in ``.onnx``.

        Raises:
            ValueError: The policy is a table, or the path does not end in ``.onnx``.
            ImportError: The ``onnx`` package is not installed.
            BudgetError: The policy is over a budget.
        """
        self._require_budgets()
        export_network(self._policy, path)

    def _policy_at(self, t: int | None) -> TablePolicy:
        policy = self._policy
        if self.policy.ndim == 2:
            return policy
        if t is None and self._depends_on_the_step:
            raise ValueError(
                f"this plan for {len(self.policy):,} steps depends on the step; pass t=, the "
                "number of decisions already made, or give predict its state and episode_start"
            )
        t = require_count("t", t or 0, least=0)
        if t >= len(self.policy):
            raise ValueError(f"t must be below the horizon of {len(self.policy)}, got {t}")
        return TablePolicy.of(policy.problem, policy.probabilities[t], policy.q[t])

    @cached_property
    def _depends_on_the_step(self) -> bool:
        return bool((self.policy != self.policy[0]).any())

    def _current_policy(self) -> TablePolicy:
        return self._policy

    @property
    def _horizon(self) -> int | None:
        return len(self.policy) if self.policy.ndim == 3 else None

    @property
    def _criterion(self) -> Criterion:
        metadata = self._metadata
        return Criterion(average=True) if metadata.average else Criterion(metadata.gamma)

    def _own_budgets(self) -> list[Budget]:
        budgets = self._budgets or restored_budgets(self._metadata.budgets)
        return tied(budgets, self._policy.problem.axes)

    @cached_property
    def _policy(self) -> TablePolicy:
        metadata = self._metadata
        if metadata.spaces is None:
            spaces = Spaces.of_labels(self.states, self.actions)
        else:
            spaces = Spaces.restored(metadata.spaces, listed=True)
        problem = prediction_problem(spaces, Bounds(metadata.lower, metadata.upper))
        return TablePolicy.of(problem, self.policy, np.maximum(self.q, -1e150))

    def _in(self, spaces: Spaces) -> "Solution":
        """Return a copy that takes observations and actions in ``spaces`` instead of as labels."""
        return replace(self, _metadata=replace(self._metadata, spaces=spaces.state()))

    def _saved_fields(self) -> State:
        return {x.name: getattr(self, x.name) for x in fields(self) if x.name != "_budgets"}

    def _content(self) -> State:
        held = self._saved_fields()
        held["certificate"] = described_certificate(self.certificate)
        for name in self._records:
            held[name] = held[name] and vars(held[name])
        return {"kind": type(self).__name__.lower(), "fields": held}

    @classmethod
    def _restored(cls, content: State) -> "Solution":
        held = content["fields"]
        certificate = restored_certificate(held["certificate"])
        records = {name: held[name] and kind(**held[name]) for name, kind in cls._records.items()}
        return cls(**held | records | {"certificate": certificate})

    def __getstate__(self) -> State:
        """Leave out the cached properties, but keep the random generator of ``predict``."""
        held = self._saved_fields()
        return held | {"random": self._action_sampler.random}

    def __setstate__(self, state: State) -> None:
        vars(self).update({x.name: state[x.name] for x in fields(self) if x.name in state})
        self._action_sampler.random = state["random"]


def prediction_problem(spaces: Spaces, rules: Bounds) -> TabularProblem:
    """Return a problem with only spaces and hard rules, which is all that prediction needs."""
    available = np.ones((len(spaces.axes.states), len(spaces.axes.actions)), bool)
    return TabularProblem(spaces, Objective(rules, 0.0), available, None)


def solution_fields(problem: ModelProblem, best: Optimum, metadata: Metadata) -> State:
    """The fields of a ``Solution``. The problem's hard rules are added to the ``metadata``."""
    mdp = problem.model
    form = problem.oracle.form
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
        "_budget_status": ("kept",) * len(best.costs),
        "_metadata": replace(metadata, lower=form.lower, upper=form.upper),
    }
