"""Total reward, in any model where it is finite."""

import math
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from gpmd_agent.algorithms.known_model import Optimum, without_unpaid
from gpmd_agent.algorithms.objectives.average import gains
from gpmd_agent.algorithms.objectives.discounted import Discounted, Usage
from gpmd_agent.algorithms.objectives.ending import shortest_path
from gpmd_agent.algorithms.objectives.folding import Folded
from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.problems.known import ModelProblem
from gpmd_agent.regularizers.terms import Terms
from gpmd_envs.models.graph import Graph
from gpmd_envs.models.long_run import LongRun
from gpmd_envs.numerics.arrays import Bools, Floats
from gpmd_envs.numerics.linear import average, lookahead

_FOREVER = 1e6  # The steps that resting for good counts as, in a budget.


class Total(Discounted):
    """A policy may also rest for good, in a loop where nothing is earned or charged.

    ``v`` is −∞ in a state that cannot avoid losing forever, and that no start has to reach.
    """

    def __init__(self, problem: ModelProblem, tau: float) -> None:
        super().__init__(problem, tau)
        self._calm, oracle = _unpaid(problem, tau), problem.oracle
        if _curved(problem, tau) and self._calm.any():  # It charges for any other way of staying.
            graph = Graph(problem.mdp.dynamics, oracle.lower, oracle.upper)
            closed = (self._calm | ~graph.allowed).all(axis=1) & (
                np.abs(oracle.least_penalized().penalty) < 1e-12
            )
            forced = Graph(problem.mdp.dynamics, 1e-9 * graph.allowed, oracle.upper)
            self._calm = forced.components(self._calm & closed[:, None])[1]

    def length(self) -> float:
        return 10.0

    def usage(self, policy: Floats) -> Usage:
        mdp = self.problem.mdp
        passing, lasting = LongRun(mdp.dynamics, policy).visits(mdp.initial)
        return Usage(passing + _FOREVER * lasting, passing + 1e30 * lasting)

    def values(self, choice: Choice) -> tuple[Floats, Floats]:
        problem = self.problem
        v = LongRun(problem.mdp.dynamics, choice.policy).total_or_endless(
            choice.backup(problem.rewards, self.tau)
        )
        return lookahead(problem.mdp.dynamics, problem.rewards, v, 1.0), v

    def _optimize(
        self, problem: ModelProblem, tau: float, tol: float, guess: Floats | None
    ) -> Optimum:
        mdp, oracle, whole = problem.mdp, problem.oracle, problem
        graph = Graph(mdp.dynamics, oracle.lower, oracle.upper)
        _refuse_paying_loops(problem, tau, graph)
        folded, calm = None, self._calm & _unpaid(problem, tau)
        if calm.any() and (found := graph.components(calm))[1].any():
            folded = Folded(_net(problem, tau), *found, np.zeros(mdp.n_states))
            problem = folded.problem
            graph = Graph(problem.mdp.dynamics, problem.oracle.lower, problem.oracle.upper)
        safe, steps = graph.surely_ending()
        doomed = np.isinf(steps)
        head = folded.head[:-1] if folded else slice(None)
        if (lost := doomed[head] & (mdp.initial > 0)).any():
            raise ValueError(
                f"from state {mdp.states[int(lost.argmax())]!r} no policy within the rules is "
                f"sure to end, or to come to rest at no cost, so it loses forever and has no "
                f"total; give it a way out, or use a gamma below 1, a horizon or the average"
            )
        best = shortest_path(_without(problem, safe, doomed), tau, tol, steps)
        policy = folded.unfolded(best.choice.policy) if folded else best.choice.policy
        if folded and _curved(whole, tau):
            policy = np.where(
                folded.inner.any(axis=1, keepdims=True), oracle.least_penalized().policy, policy
            )
        v = np.where(doomed, -np.inf, best.v)[head]
        q = lookahead(mdp.dynamics, whole.rewards, v, 1.0)
        return best._replace(choice=Choice(policy, oracle.penalty(policy), 0.0, 0), q=q, v=v)


def _curved(problem: ModelProblem, tau: float) -> bool:
    return bool(tau and (problem.oracle.terms.powers or problem.oracle.terms.custom))


def _net(problem: ModelProblem, tau: float) -> ModelProblem:
    """The same problem, with a linear h moved into the rewards."""
    terms = problem.oracle.terms
    if _curved(problem, tau):
        return problem
    return problem.variant(
        problem.rewards - tau * terms.cost * ~problem.mdp.terminal[:, None],
        replace(terms, cost=Terms().cost),
    )


def _unpaid(problem: ModelProblem, tau: float) -> Bools:
    """The pairs that bring nothing, in states that no barrier charges."""
    pairs = (_net(problem, tau).rewards == 0) & problem.mdp.playable
    for _, caps in problem.oracle.terms.barriers if tau else ():
        pairs = pairs & np.isinf(caps).all(axis=1, keepdims=True)
    return pairs


def _without(problem: ModelProblem, safe: Bools, doomed: Bools) -> ModelProblem:
    """The problem with no way into the ``doomed`` states, which end at once."""
    if not doomed.any():
        return problem
    mdp, terms = problem.mdp, problem.oracle.terms
    view = mdp.redirected(
        np.where(doomed[mdp.outcomes.pairs // mdp.n_actions], mdp.n_states, mdp.dynamics.targets)
    )
    view.terminal = mdp.terminal | doomed
    rules = replace(terms, upper=terms.upper * (safe | doomed[:, None]))
    return problem.variant(problem.rewards * ~doomed[:, None], rules, mdp=view)


def _refuse_paying_loops(problem: ModelProblem, tau: float, graph: Graph) -> None:
    mdp, oracle = problem.mdp, without_unpaid(problem, tau).oracle
    terms, scale = oracle.terms, float(np.abs(problem.rewards).max()) + tau

    def refuse(state: Any, by_bonus: bool) -> NoReturn:
        cause = "a loop that pays"
        if by_bonus:
            cause = "a loop that the penalty's bonus for randomness (such as entropy's) makes pay"
        raise ValueError(
            f"the total reward is unbounded: state {mdp.states[int(state)]!r} is on {cause} "
            f"forever; {'charge for each step, use KL' if by_bonus else 'close the loop'}, or "
            f"use a gamma below 1, a horizon or the average"
        )

    if any(q <= 1 for q in terms.powers):  # Leaving a free loop ever more slowly earns ever more.
        free = graph.lasting(problem.rewards == tau * terms.cost).any(axis=1) & ~mdp.terminal
        if free.any():
            labels = graph.components(free[:, None] & (problem.rewards == tau * terms.cost))[0]
            if (open_ := (labels >= 0) & (graph.allowed.sum(axis=1) > 1)).any():
                refuse(open_.argmax(), True)
    ending = graph.entering(np.arange(mdp.n_states + 1) == mdp.n_states) | graph.empty
    scores = np.where(ending, -1e3 * scale, problem.rewards)
    if oracle.maximize(scores, tau, 1e-9 * scale).backup(scores, tau).max() <= 1e-13 * scale:
        return
    everywhere = mdp.redirected(mdp.dynamics.targets)
    everywhere.initial = np.full(mdp.n_states, 1 / mdp.n_states)
    step, _, _ = gains(problem.variant(problem.rewards, mdp=everywhere), tau, 1e-10 * scale)
    run = LongRun(mdp.dynamics, step.choice.policy)
    if run.recurrent.any():
        gain = np.where(run.recurrent, run.limit(step.choice.backup(problem.rewards, tau)), 0.0)
        if gain.max() > 1e-9 * scale:
            state = (run.stationary * (gain > 0.999 * gain.max())).argmax()
            refuse(
                state,
                run.limit(average(step.choice.policy, problem.rewards))[state] <= 1e-9 * scale,
            )


def discounted_or_total(problem: ModelProblem, tau: float) -> Discounted:
    return (Discounted if problem.gamma < 1 else Total)(problem, tau)


def certify_total(problem: Any, choice: Choice, tau: float) -> Certificate:
    """The gap of any policy. Refuses a problem whose optimum is not finite."""
    objective, starts = Total(problem, tau), problem.mdp.initial
    best = objective.best(1e-10 * (float(np.abs(problem.rewards).max()) or 1.0))
    value = float(starts[starts > 0] @ objective.values(choice)[1][starts > 0])
    gap = (
        max(best.value + best.certificate.gap / 2 - value, 0.0)
        if math.isfinite(value)
        else math.inf
    )
    return replace(best.certificate, gap=gap)
