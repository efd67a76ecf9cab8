"""Total reward, in any model where it is finite."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from gpmd_agent.algorithms.criteria.average import gains
from gpmd_agent.algorithms.criteria.discounted import Discounted, Occupancy
from gpmd_agent.algorithms.criteria.quotient import Quotient
from gpmd_agent.algorithms.criteria.shortest_path import FROM_BOTH_SIDES, shortest_path
from gpmd_agent.algorithms.known_model import Optimum, without_unused_penalty
from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.kernels.topological.bounds import total_reward_bounds
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.problems.known import ModelProblem
from gpmd_agent.regularizers.terms import Terms
from gpmd_envs.models.graph import Graph
from gpmd_envs.models.long_run import LongRun
from gpmd_envs.models.views import redirected
from gpmd_envs.numerics.arrays import Bools, Floats
from gpmd_envs.numerics.linear import average, lookahead

# Models with fewer states than this skip the topological solver, because compiling its kernels
# would take longer than they save.
_FEWEST_IN_ORDER = 512
_FOREVER = 1e6  # In a budget's cost, staying in a loop forever counts as this many steps.


class Total(Discounted):
    """The undiscounted total-reward criterion.

    Unless the model says that episodes must end, a policy may stay forever in a loop that has no
    reward and no penalty.

    ``v`` is −∞ in a state where every policy loses reward forever. Such a state is accepted only if
    a policy can avoid it from every start state.
    """

    @cached_property
    def _zero_reward(self) -> Bools:
        problem = self.problem
        tau = self.tau
        oracle = self.problem.oracle
        pairs = _zero_reward_pairs(problem, tau)
        if not (_has_nonlinear_penalty(problem, tau) and pairs.any()):
            return pairs
        # Under a nonlinear regularizer, staying in a zero-reward loop may still incur a penalty.
        # Staying costs nothing only in states where the least possible penalty is zero, and where
        # all allowed actions stay in the loop.
        graph = Graph(problem.mdp.dynamics, oracle.lower, oracle.upper)
        closed = (pairs | ~graph.allowed).all(axis=1) & (
            np.abs(oracle.least_penalized().penalty) < 1e-12
        )
        forced = Graph(problem.mdp.dynamics, 1e-9 * graph.allowed, oracle.upper)
        return forced.components(pairs & closed[:, None])[1]

    def length(self) -> float:
        return 10.0

    def occupancy(self, policy: Floats) -> Occupancy:
        mdp = self.problem.mdp
        transient, closed_pairs = LongRun(mdp.dynamics, policy).visits(mdp.initial)
        return Occupancy(transient + _FOREVER * closed_pairs, transient + 1e30 * closed_pairs)

    def values(self, choice: Choice) -> tuple[Floats, Floats]:
        problem = self.problem
        v = LongRun(problem.mdp.dynamics, choice.policy).total_or_endless(
            choice.backup(problem.rewards, self.tau)
        )
        return lookahead(problem.mdp.dynamics, problem.rewards, v, 1.0), v

    def _optimize(
        self, problem: ModelProblem, tau: float, tol: float, guess: Floats | None
    ) -> Optimum:
        found_in_order = self._in_order(problem, tau, tol)
        if found_in_order:
            return found_in_order
        mdp = problem.mdp
        oracle = problem.oracle
        whole = problem
        graph = Graph(mdp.dynamics, oracle.lower, oracle.upper)
        _refuse_rewarding_loops(problem, tau, graph)
        quotient = None
        zero_reward = self._zero_reward & _zero_reward_pairs(problem, tau)
        if zero_reward.any():
            found = graph.components(zero_reward)
            if found[1].any():
                # ``rest`` is the reward for staying in a zero-reward loop. It is zero, unless the
                # model says that episodes must end. It is then negative and is charged on every
                # pass around the loop, so that an optimal policy leaves the loop.
                rest = np.full(mdp.n_states, -(np.abs(problem.rewards).max() or 1.0) * mdp.must_end)
                linear = _with_linear_penalty_in_rewards(problem, tau)
                quotient = Quotient(linear, *found, rest, mdp.must_end)
                problem = quotient.problem
                graph = Graph(problem.mdp.dynamics, problem.oracle.lower, problem.oracle.upper)
        safe, steps = graph.surely_ending()
        never_ends = np.isinf(steps)
        head = quotient.head[:-1] if quotient else slice(None)
        lost = never_ends[head] & (mdp.initial > 0)
        if lost.any():
            raise ValueError(
                f"from state {mdp.states[int(lost.argmax())]!r} no policy within the rules is sure "
                "to end the episode or to reach a loop that costs nothing, so every policy loses "
                "forever and the total reward is minus infinity; add a way to end the episode from "
                "that state, or use a gamma below 1, a horizon or average=True"
            )
        best = shortest_path(_without(problem, safe, never_ends), tau, tol, steps)
        policy = quotient.lifted(best.choice.policy) if quotient else best.choice.policy
        if quotient and _has_nonlinear_penalty(whole, tau):
            policy = np.where(
                quotient.inner.any(axis=1, keepdims=True), oracle.least_penalized().policy, policy
            )
        v = np.where(never_ends, -np.inf, best.v)[head]
        q = lookahead(mdp.dynamics, whole.rewards, v, 1.0)
        return best._replace(choice=Choice(policy, oracle.penalty(policy), 0.0, 0), q=q, v=v)

    def _in_order(self, problem: ModelProblem, tau: float, tol: float) -> Optimum | None:
        """Solve the model's components in topological order, or return None if that is unsuitable.

        The topological solver needs a problem with a deterministic optimal policy, and a large
        model with many strongly connected components.
        """
        mdp = problem.mdp
        oracle = problem.oracle
        plain = not (_has_nonlinear_penalty(problem, tau) or oracle.terms.barriers)
        if mdp.n_states < _FEWEST_IN_ORDER or not (plain and oracle.form.only_forbids):
            return None
        rewards = (_with_linear_penalty_in_rewards(problem, tau) if tau else problem).rewards
        allowed = oracle.upper > 0
        may_stay = not mdp.must_end
        found = total_reward_bounds(mdp.dynamics, rewards, allowed, may_stay, mdp.initial, tol)
        if found is None:
            return None
        policy = np.zeros(mdp.shape)
        v = found.upper - found.width / 2
        policy.ravel()[found.pairs] = 1.0
        penalty = oracle.penalty(policy) if tau else np.zeros(len(v))
        certificate = Certificate(float(mdp.initial @ found.width), 1.0, FROM_BOTH_SIDES)
        q = lookahead(mdp.dynamics, problem.rewards, v, 1.0)
        return Optimum(
            Choice(policy, penalty, 0.0, 0), q, v, certificate, 1, float(mdp.initial @ v)
        )


def _has_nonlinear_penalty(problem: ModelProblem, tau: float) -> bool:
    return bool(tau and (problem.oracle.terms.powers or problem.oracle.terms.custom))


def _with_linear_penalty_in_rewards(problem: ModelProblem, tau: float) -> ModelProblem:
    """Return an equivalent problem in which a linear penalty h is moved into the rewards."""
    terms = problem.oracle.terms
    if _has_nonlinear_penalty(problem, tau):
        return problem
    return problem.variant(
        problem.rewards - tau * terms.cost * ~problem.mdp.terminal[:, None],
        replace(terms, cost=Terms().cost),
    )


def _zero_reward_pairs(problem: ModelProblem, tau: float) -> Bools:
    """Return a mask of the state-action pairs whose reward, minus any linear penalty, is zero.

    States with a log-barrier penalty on any action's probability are left out.
    """
    pairs = (_with_linear_penalty_in_rewards(problem, tau).rewards == 0) & problem.mdp.playable
    for _, caps in problem.oracle.terms.barriers if tau else ():
        pairs = pairs & np.isinf(caps).all(axis=1, keepdims=True)
    return pairs


def _without(problem: ModelProblem, safe: Bools, never_ends: Bools) -> ModelProblem:
    """Return the problem with the ``never_ends`` states made terminal and unreachable."""
    if not never_ends.any():
        return problem
    mdp = problem.mdp
    terms = problem.oracle.terms
    view = redirected(
        mdp,
        np.where(
            never_ends[mdp.outcomes.pairs // mdp.n_actions], mdp.n_states, mdp.dynamics.targets
        ),
    )
    view.terminal = mdp.terminal | never_ends
    rules = replace(terms, upper=terms.upper * (safe | never_ends[:, None]))
    return problem.variant(problem.rewards * ~never_ends[:, None], rules, mdp=view)


def _refuse_rewarding_loops(problem: ModelProblem, tau: float, graph: Graph) -> None:
    mdp = problem.mdp
    oracle = without_unused_penalty(problem, tau).oracle
    terms = oracle.terms
    scale = float(np.abs(problem.rewards).max()) + tau

    def refuse(state: int | np.integer, from_bonus: bool) -> NoReturn:
        cause = "a loop that pays"
        if from_bonus:
            cause = (
                "a loop that the regularizer's bonus for randomness (such as the entropy bonus) "
                "makes profitable"
            )
        raise ValueError(
            f"the total reward is unbounded: state {mdp.states[int(state)]!r} is on {cause} "
            f"forever; {'charge for each step, use KL' if from_bonus else 'close the loop'}, or "
            "use a gamma below 1, a horizon or average=True"
        )

    # With a bonus such as entropy, a policy earns more the more slowly it leaves a zero-reward
    # loop, so the total is unbounded.
    if any(q <= 1 for q in terms.powers):
        free = graph.closed_pairs(problem.rewards == tau * terms.cost).any(axis=1) & ~mdp.terminal
        if free.any():
            labels = graph.components(free[:, None] & (problem.rewards == tau * terms.cost))[0]
            open_ = (labels >= 0) & (graph.allowed.sum(axis=1) > 1)
            if open_.any():
                refuse(open_.argmax(), True)
    ending = graph.entering(np.arange(mdp.n_states + 1) == mdp.n_states) | graph.empty
    scores = np.where(ending, -1e3 * scale, problem.rewards)
    if oracle.maximize(scores, tau, 1e-9 * scale).backup(scores, tau).max() <= 1e-13 * scale:
        return
    everywhere = redirected(mdp, mdp.dynamics.targets)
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
    """Certify the gap of any policy. Raises ``ValueError`` if the optimum is not finite."""
    criterion = Total(problem, tau)
    starts = problem.mdp.initial
    best = criterion.best(1e-10 * (float(np.abs(problem.rewards).max()) or 1.0))
    value = float(starts[starts > 0] @ criterion.values(choice)[1][starts > 0])
    gap = (
        max(best.value + best.certificate.gap / 2 - value, 0.0)
        if math.isfinite(value)
        else math.inf
    )
    return replace(best.certificate, gap=gap)
