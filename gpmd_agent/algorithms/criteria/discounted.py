"""The discounted criterion, which also defines the interface that column generation uses."""

from typing import NamedTuple

from gpmd_agent.algorithms.known_model import Optimum, optimize
from gpmd_agent.evaluators.exact import exact_values
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.problems.known import ModelProblem
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.chain import Chain


class Occupancy(NamedTuple):
    """A policy's occupancy measure over the states."""

    visits: Floats  # The weight of each state in the policy's expected rewards and costs.
    # Several policies can be mixed into one, by averaging their action distributions in each state.
    # This has the policy's weight in each state's average, before it is multiplied by the policy's
    # share of the mixture.
    mixing_weights: Floats
    # The part of the policy's value that no step's reward accounts for, such as the terminal values
    # at the end of a finite horizon.
    extra: float = 0.0


class Discounted:
    def __init__(self, problem: ModelProblem, tau: float) -> None:
        self.problem = problem
        self.tau = tau

    def length(self) -> float:
        """Return roughly how many steps contribute to a value."""
        return self.problem.horizon

    def best(
        self, tol: float, cost_penalty: Floats | None = None, guess: Floats | None = None
    ) -> Optimum:
        """Return the optimum, after subtracting the table ``cost_penalty`` from the rewards."""
        problem = (
            self.problem
            if cost_penalty is None
            else self.problem.variant(self.problem.rewards - cost_penalty)
        )
        return self._optimize(problem, self.tau, tol, guess)

    def cheapest(self, cost: Floats, tol: float) -> Optimum:
        only_cost = self.problem.variant(-cost, self.problem.oracle.terms.scaled(0))
        return self._optimize(only_cost, 0.0, tol, None)

    def occupancy(self, policy: Floats) -> Occupancy:
        mdp = self.problem.mdp
        visits = Chain.of(mdp.dynamics, policy, self.problem.gamma).visits(mdp.initial)
        return Occupancy(visits, visits)

    def penalty(self, policy: Floats) -> Floats:
        return self.problem.oracle.penalty(policy)

    def values(self, choice: Choice) -> tuple[Floats, Floats]:
        """Q and V of a policy."""
        return exact_values(self.problem, choice, self.tau)

    def _optimize(
        self, problem: ModelProblem, tau: float, tol: float, guess: Floats | None
    ) -> Optimum:
        return optimize(problem, tau, tol, guess)
