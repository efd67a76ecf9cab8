"""The long-run average reward per step, which is called the gain.

The model may be periodic, and its recurrent classes may have different gains.
"""

import math

import numpy as np

from gpmd_agent.algorithms.criteria.discounted import Discounted, Occupancy
from gpmd_agent.algorithms.criteria.quotient import Quotient
from gpmd_agent.algorithms.criteria.shortest_path import shortest_path
from gpmd_agent.algorithms.criteria.undiscounted import Backup, many_backups
from gpmd_agent.algorithms.known_model import Optimum
from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.problems.known import ModelProblem
from gpmd_envs.models.graph import Graph
from gpmd_envs.models.long_run import NearlyClosed, long_run_for_means
from gpmd_envs.models.views import redirected
from gpmd_envs.numerics.arrays import ROUNDING, Floats, Ints
from gpmd_envs.numerics.linear import lookahead

# The average-reward problem is solved through a sequence of discounted problems. This is the
# effective horizon 1/(1 − γ) of the first one. The horizon grows tenfold after each round in which
# the gap between the bounds on the optimal gain does not fall tenfold.
_FIRST_STEPS = 1e4
# The upper limit on the effective horizon of a discounted solve.
_MOST_STEPS = 1e9
# The maximum number of discounted solves.
_MOST_ROUNDS = 60
# The gap is the distance between the upper and the lower bound on the optimal gain. Once it is as
# small as rounding errors, the search for the gain stops after more than this many rounds that do
# not halve the gap.
_PATIENCE = 4
# Transitions with a lower probability are ignored, so they do not count as a way out of a class of
# states that is otherwise closed.
_SLOWEST_LEAK = 1e-15


class Average(Discounted):
    """The average-reward criterion.

    In an optimum, ``value`` is the gain from the start distribution, and ``v`` is the bias. An
    episode that ends has a gain of zero.
    """

    def __init__(self, problem: ModelProblem, tau: float) -> None:
        super().__init__(_without_slow_leaks(problem), tau)

    def length(self) -> float:
        return 1.0

    def occupancy(self, policy: Floats) -> Occupancy:
        mdp = self.problem.mdp
        transient, recurrent = long_run_for_means(mdp.dynamics, policy).visits(mdp.initial)
        return Occupancy(recurrent, recurrent + 1e-30 * transient)

    def values(self, choice: Choice) -> tuple[Floats, Floats]:
        problem = self.problem
        run = long_run_for_means(problem.mdp.dynamics, choice.policy)
        r_pi = choice.backup(problem.rewards, self.tau)
        gain = run.limit(r_pi)
        v = run.bias(r_pi - gain)
        return lookahead(problem.mdp.dynamics, problem.rewards - gain[:, None], v, 1.0), v

    def _optimize(
        self, problem: ModelProblem, tau: float, tol: float, guess: Floats | None
    ) -> Optimum:
        step, low, high = gains(problem, tau, tol)
        certificate = Certificate(
            max(high - low, 0.0), 1.0, "the Bellman residual in each class of the known model"
        )
        q, v = Average(problem, tau).values(step.choice)
        # The policy's gain is at least ``low``. If the bounds are far apart, the cause is a loose
        # upper bound, so ``low`` is reported instead of the midpoint.
        value = (low + high) / 2 if high - low <= tol else low
        return Optimum(step.choice, q, v, certificate, step.iterations, value)


def _without_slow_leaks(problem: ModelProblem) -> ModelProblem:
    """Return the problem with each transition below ``_SLOWEST_LEAK`` replaced by a self-loop."""
    mdp = problem.mdp
    dynamics = mdp.dynamics
    unlikely = dynamics.probabilities < _SLOWEST_LEAK
    if not unlikely.any():
        return problem
    sources = mdp.outcomes.pairs // mdp.n_actions
    view = redirected(mdp, np.where(unlikely, sources, dynamics.targets))
    view.dynamics = view.dynamics._replace(endless=dynamics.endless)
    return problem.variant(problem.rewards, mdp=view)


def gains(problem: ModelProblem, tau: float, tol: float) -> tuple[Backup, float, float]:
    """Solve for the optimal gain through a sequence of discounted problems.

    Returns:
        A backup whose residual is each state's gain, and a lower and an upper bound on the gain
        from the start distribution. The backup's policy attains at least the lower bound, and no
        policy exceeds the upper bound.
    """
    mdp = problem.mdp
    steps = _FIRST_STEPS
    count = 0
    waited = 0
    h = np.zeros(mdp.n_states)
    gain = np.zeros(mdp.n_states)
    best = None
    for _ in range(_MOST_ROUNDS):
        # If episodes never end, subtracting a constant from the rewards keeps the values small and
        # does not change the optimal policy.
        level = float(np.median(gain)) * mdp.dynamics.endless
        step = many_backups(
            problem.variant(problem.rewards - level), tau, h, steps, tol / 4, gain - level
        )
        h = step.v - np.median(step.v) * mdp.dynamics.endless
        gain = step.residual + level
        count = count + step.iterations
        step = step._replace(residual=gain, iterations=count)
        low, high = _bounds(problem, step, tol)
        before = best[2] - best[1] if best else math.inf
        best = (step, low, high) if best is None or high - low < before else best
        waited += high - low > before / 2 and high - low < 1e4 * ROUNDING * np.abs(h).max() + tol
        if high - low <= tol or waited > _PATIENCE:
            break
        steps = min(10 * steps, _MOST_STEPS) if high - low > before / 10 else steps
    assert best is not None
    return best


def _bounds(problem: ModelProblem, step: Backup, tol: float) -> tuple[float, float]:
    """Return a lower bound on the gain of the step's policy, and an upper bound on any gain.

    For any value function, a policy's gain is the long-run mean of its Bellman residual (Odoni,
    1969).
    """
    mdp = problem.mdp
    oracle = problem.oracle
    rounding = ROUNDING * float(np.abs(step.v).max())
    least = step.residual - rounding
    most = step.residual + step.choice.gap + rounding
    ending = [] if mdp.dynamics.endless else [0.0]
    low = float(np.append(least, ending).min())
    high = float(np.append(most, ending).max())
    if high - low <= tol:
        return low, high
    run = long_run_for_means(mdp.dynamics, step.choice.policy)
    # The policy leaves some class of states so rarely that the class is nearly closed. The model's
    # graph does not reveal such classes.
    if isinstance(run, NearlyClosed):
        return float(mdp.initial @ run.limit(least)), high
    low = float(mdp.initial @ run.total(np.zeros(len(least)), -_by_class(run.classes, -least)))
    labels, inner = Graph(mdp.dynamics, oracle.lower, oracle.upper).components(mdp.playable)
    rest = _by_class(labels, most)
    if len(np.unique(labels[labels >= 0])) + len(ending) == 1:
        return low, float(rest[labels >= 0].max()) if mdp.dynamics.endless else 0.0
    # Every policy either ends its episode or stays in some end component. The best choice among the
    # end components therefore bounds the gain from above.
    choosing = problem.variant(np.zeros(mdp.shape), oracle.terms.scaled(0))
    quotient = Quotient(choosing, labels, inner, rest).problem
    steps = Graph(
        quotient.mdp.dynamics, quotient.oracle.lower, quotient.oracle.upper
    ).surely_ending()[1]
    best = shortest_path(quotient, 0.0, tol / 10, steps)
    return low, best.value + best.certificate.gap


def _by_class(labels: Ints, x: Floats) -> Floats:
    """Return, for each state, the maximum of ``x`` over the states with the same label."""
    top = np.full(labels.max() + 2, -np.inf)
    np.maximum.at(top, labels + 1, x)
    return top[labels + 1]
