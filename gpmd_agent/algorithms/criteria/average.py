"""The long-run reward a step. A model may be periodic, and its gain may differ by class."""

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

# The horizon of the first discounted solve. It grows tenfold while the gap falls slowly.
_FIRST_STEPS = 1e4
# The longest such horizon.
_MOST_STEPS = 1e9
# The most discounted solves.
_MOST_ROUNDS = 60
# The rounds without progress after which it stops.
_PATIENCE = 4
# An outcome less likely than this does not open a class that is closed without it.
_SLOWEST_LEAK = 1e-15


class Average(Discounted):
    """``value`` is the gain from the start, and ``v`` the bias. An ending gains nothing."""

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
        # The policy gains at least ``low``, and a wide gap is the upper bound's doing.
        value = (low + high) / 2 if high - low <= tol else low
        return Optimum(step.choice, q, v, certificate, step.iterations, value)


def _without_slow_leaks(problem: ModelProblem) -> ModelProblem:
    """The problem in which an outcome that is too unlikely to count leaves the state as it is."""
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
    """A step whose residual is each state's gain, and bounds on the gain from the start.

    Its policy gains at least the first, and none gains more than the second.
    """
    mdp = problem.mdp
    steps = _FIRST_STEPS
    count = 0
    waited = 0
    h = np.zeros(mdp.n_states)
    gain = np.zeros(mdp.n_states)
    best = None
    for _ in range(_MOST_ROUNDS):
        # Taking out a constant keeps the values small, and changes nothing else.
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
    """A policy's gain is the long-run mean of its residual, whatever the values (Odoni, 1969)."""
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
    if isinstance(run, NearlyClosed):  # The model's graph does not show its classes.
        return float(mdp.initial @ run.limit(least)), high
    low = float(mdp.initial @ run.total(np.zeros(len(least)), -_by_class(run.classes, -least)))
    labels, inner = Graph(mdp.dynamics, oracle.lower, oracle.upper).components(mdp.playable)
    rest = _by_class(labels, most)
    if len(np.unique(labels[labels >= 0])) + len(ending) == 1:
        return low, float(rest[labels >= 0].max()) if mdp.dynamics.endless else 0.0
    # Every policy ends, or stays in some end component. The best choice of one bounds the gain.
    choosing = problem.variant(np.zeros(mdp.shape), oracle.terms.scaled(0))
    quotient = Quotient(choosing, labels, inner, rest).problem
    steps = Graph(
        quotient.mdp.dynamics, quotient.oracle.lower, quotient.oracle.upper
    ).surely_ending()[1]
    best = shortest_path(quotient, 0.0, tol / 10, steps)
    return low, best.value + best.certificate.gap


def _by_class(labels: Ints, x: Floats) -> Floats:
    """The greatest x in each state's class."""
    top = np.full(labels.max() + 2, -np.inf)
    np.maximum.at(top, labels + 1, x)
    return top[labels + 1]
