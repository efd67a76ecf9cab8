"""An agent's settings, checked once."""

import math
import secrets
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpmd_agent.agent.choosing import chosen_evaluator, for_actions
from gpmd_agent.algorithms.dual import Dual
from gpmd_agent.algorithms.gradient_dual import GradientDual
from gpmd_agent.algorithms.proximal import ProximalDual
from gpmd_agent.evaluators.rollout.slope_estimator import SlopeEstimator
from gpmd_agent.evaluators.shared.base import Estimator, Evaluator
from gpmd_agent.oracle import Oracle
from gpmd_agent.oracle.oracle import WastefulOracle
from gpmd_agent.problems.budget import Budget, checked_budgets, require_durations
from gpmd_agent.problems.objective import Objective, checked_tau
from gpmd_agent.problems.shielding import NEEDS_MODEL, avoids, shielded
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.regularizers import Entropy, LogBarrier, Regularizer
from gpmd_agent.regularizers.avoid import shield_in
from gpmd_agent.regularizers.base import BuiltIn
from gpmd_envs.checks import checked_number, one_of, require_count
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.play.adapters import AnyEnv, spaces_of
from gpmd_envs.simulation.memory import hides_state
from gpmd_envs.spaces.actions.base import Use
from gpmd_envs.spaces.actions.kinds import played_actions
from gpmd_envs.spaces.grids import checked_levels


@dataclass(frozen=True)
class Settings:
    """The arguments of ``GPMD``, with every default filled in.

    The adaptive algorithm lowers the regularizer's weight in stages. With that algorithm, ``tau``
    is the weight in the first stage.
    """

    regularizer: Regularizer | None
    evaluator: Evaluator
    tau: float
    eta: float | None
    gamma: float
    eps_opt: float
    seed: int
    algorithm: str
    oracle: str
    budgets: Sequence[Budget] = ()
    action_levels: object = None
    # Whether the user asked for evaluator="auto". The agent may then switch from a tabular Q to a
    # Q-network while it learns.
    automatic: bool = False
    memory: int = 0
    hidden: bool = False  # Whether a simulator hides part of its state.
    average: bool = False
    duration: str | None = None

    @classmethod
    def checked(
        cls,
        env: AnyEnv,
        regularizer: Regularizer | None,
        evaluator: str | Evaluator,
        tau: float | None,
        eta: float | None,
        gamma: float,
        eps_opt: float,
        seed: int | None,
        algorithm: str,
        oracle: str,
        budgets: Sequence[Budget],
        action_levels: object,
        memory: int,
        average: bool,
        duration: str | None,
    ) -> "Settings":
        """Check the arguments of ``GPMD``, and fill in their defaults.

        ``env`` must already be wrapped to provide the ``memory``.
        """
        automatic = isinstance(evaluator, str) and evaluator == "auto"
        action_levels = checked_levels(action_levels)
        evaluator = for_actions(evaluator, env, regularizer, algorithm, action_levels)
        if one_of("algorithm", algorithm, ["gpmd", "adaptive", "pmd"]) == "adaptive":
            tau = checked_number("tau", 1.0 if tau is None else tau, 0, math.inf, "()")
            if not checked_tau(regularizer, tau):
                regularizer = Entropy() if regularizer is None else regularizer + Entropy()
            assert regularizer is not None
            if any(isinstance(part, LogBarrier) for _, part in regularizer.parts):
                raise ValueError(
                    "the adaptive algorithm needs a bounded regularizer, and a log barrier is "
                    "unbounded; use Bounds for the caps"
                )
        budgets = checked_budgets(budgets)
        tau = checked_tau(regularizer, tau)
        require_durations(budgets, duration is not None)
        chosen = chosen_evaluator(
            evaluator, automatic, env, budgets, action_levels, memory, average, duration
        )
        if memory:
            played_actions(spaces_of(env)[1]).require(Use.MEMORY)
            _refuse_with_memory(regularizer, budgets)
        return cls(
            _shielded(regularizer, env, chosen, action_levels),
            chosen,
            tau,
            None if eta is None else checked_number("eta", eta, 0, math.inf, "(]"),
            chosen.long_run_gamma if average else checked_number("gamma", gamma, 0, 1, "[]"),
            checked_number("eps_opt", eps_opt, 0, math.inf),
            secrets.randbits(31) if seed is None else require_count("seed", seed, least=0),
            algorithm,
            one_of("oracle", oracle, ["accurate", "wasteful"]),
            budgets,
            action_levels,
            automatic,
            memory,
            hides_state(env),
            bool(average),
            duration,
        )

    @property
    def objective(self) -> Objective:
        oracle_type = WastefulOracle if self.oracle == "wasteful" else Oracle
        return Objective(
            self.regularizer,
            self.gamma,
            oracle_type,
            self.budgets,
            self.action_levels,
            self.average,
            self.duration,
        )

    def dual_type(self, estimator: Estimator) -> type[Dual]:
        """Return the class of dual variable that can be updated from ``estimator``'s estimates."""
        if not isinstance(estimator, SlopeEstimator):
            return ProximalDual if self.algorithm == "pmd" else Dual
        if self.eta == math.inf:
            raise ValueError(
                "eta=inf is policy iteration, which needs a finite list of actions, but these "
                "Quantities are learned by gradient steps; give a finite eta to scale those steps, "
                "or leave eta out for the default of 1"
            )
        return GradientDual


def _refuse_with_memory(regularizer: Regularizer | None, budgets: Sequence[Budget]) -> None:
    parts = [part for _, part in regularizer.parts] if regularizer else []
    tables = [x for part in parts for x in getattr(part, "arguments", {}).values()]
    named = [x for x in (*tables, *(budget.cost for budget in budgets)) if _names_states(x)]
    own = [x for x in parts if not isinstance(x, BuiltIn) or getattr(x, "names_states", False)]
    if named or own or avoids(regularizer) or shield_in(regularizer):
        what = repr(own[0]) if own else "a table of states" if named else "Avoid"
        raise ValueError(
            f"with memory, {what} cannot be a rule or a cost; give one row for all states, or a "
            "function of the newest observation"
        )


def _names_states(table: object) -> bool:
    return isinstance(table, dict) or (
        isinstance(table, np.ndarray) and len(np.atleast_2d(table)) > 1
    )


def _shielded(
    regularizer: Regularizer | None, env: Any, evaluator: Evaluator, levels: object
) -> Regularizer | None:
    """Replace the regularizer's ``Avoid`` rules by a ``Shield``, which lists the unsafe actions.

    Finding those actions needs a transition model.

    The environment's own model is used only if the evaluator reads that model anyway. Otherwise an
    ``Avoid`` rule must bring a model.
    """
    rules = avoids(regularizer)
    shield = shield_in(regularizer)
    if not (rules or shield):
        return regularizer
    own = None
    if evaluator.needs_model:
        with suppress(ValueError, TypeError):
            own = TabularMDP.from_env(env)
    if own is None and all(rule.model is None for rule in rules) and not shield:
        raise ValueError(NEEDS_MODEL.format(f"the {evaluator.name!r} evaluator here"))
    spaces = Spaces.of_env(env, listed=own is not None, finite=False, levels=levels)
    spaces.actions.require(Use.AVOID)
    return shielded(regularizer, spaces.axes, own)
