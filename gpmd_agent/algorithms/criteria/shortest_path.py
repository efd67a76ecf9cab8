"""The stochastic shortest path problem, in which every loop has a negative reward.

An optimal policy therefore ends its episode. The solver subtracts a small δ from each step's
reward, and solves to a Bellman residual of δ/2. The greedy policy then ends its episodes, and earns
at least the resulting values. A second solve adds δ instead, which gives values that no policy
exceeds. So the optimum is bounded from both sides, and no tie between actions can leave the policy
in a loop.
"""

import math

import numpy as np

from gpmd_agent.algorithms.criteria.undiscounted import Backup, many_backups, step_from
from gpmd_agent.algorithms.known_model import Optimum
from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.problems.known import ModelProblem
from gpmd_envs.numerics.arrays import ROUNDING, Floats
from gpmd_envs.numerics.chain import Chain
from gpmd_envs.numerics.linear import average, lookahead, policy_values

FROM_BOTH_SIDES = "values that bound it from above and below in the known model"
# Undiscounted backups are computed by discounted solves with this effective horizon 1/(1 − γ).
_STEPS = 1e10
# The maximum number of discounted solves in one search for the values.
_MOST_ROUNDS = 6
# The optimal values are bounded by solving with δ subtracted from, and then added to, each step's
# reward. This is the maximum number of attempts to bring the gap between the two bounds within the
# tolerance. Each attempt uses a smaller δ.
_ATTEMPTS = 5
_FIRST_LENGTH = 1000  # The first guess at an episode's length in steps.
# Sometimes no bound on the optimality gap can be proven against all policies. The gap is then
# bounded only against the policies whose episodes last at most this many steps on average.
_LONGEST = 1e6


def shortest_path(
    problem: ModelProblem, tau: float, tol: float, steps: Floats, guess: Floats | None = None
) -> Optimum:
    """Solve a stochastic shortest path problem, and prove the gap.

    ``steps`` is each state's least number of steps to the end of an episode. Every state must be
    able to reach an end.
    """
    length = _FIRST_LENGTH + 10 * steps.max(where=np.isfinite(steps), initial=0.0)
    mdp = problem.mdp
    delta = tol / (4 * length)
    count = 0
    v = _first_values(problem, tau, steps) if guess is None else guess
    for _ in range(_ATTEMPTS):
        low, delta = _converged(problem, tau, v, -delta)
        high, _ = _converged(problem, tau, low.v, delta, rounds=3)
        count = count + low.iterations + high.iterations
        v = low.v
        # ``high`` was solved with δ added to each step's reward, to give an upper bound. If its
        # values did not converge, a policy can collect δ forever in some loop, whose own reward is
        # therefore zero or very nearly zero.
        level = high.residual.max() + high.choice.gap > 0.9 * delta
        gap = float(mdp.initial @ (high.v - low.v))
        if gap <= tol or level or delta <= _least(v):
            break
        delta *= tol / gap / 2
    basis = FROM_BOTH_SIDES
    if low.residual.min() < -delta:
        return Optimum(
            low.choice,
            low.q,
            v,
            Certificate(math.inf, 1.0, _NOT_CONVERGED),
            count,
            float(mdp.initial @ v),
        )
    if level:
        last = step_from(problem, tau, _exact(problem, tau, low.choice, v), delta)
        gap = _LONGEST * (max(last.residual.max(), 0.0) + last.choice.gap + _least(v) / 16)
        v = last.v
        basis = (
            f"the Bellman residual, among policies that end within {_LONGEST:,.0f} steps on average"
        )
    else:
        v = (low.v + high.v) / 2
    q = lookahead(mdp.dynamics, problem.rewards, v, 1.0)
    return Optimum(
        low.choice, q, v, Certificate(max(gap, 0.0), 1.0, basis), count, float(mdp.initial @ v)
    )


_NOT_CONVERGED = "the values did not converge, since the best episodes are too long to resolve"


def _converged(
    problem: ModelProblem, tau: float, v: Floats, bonus: float, rounds: int = _MOST_ROUNDS
) -> tuple[Backup, float]:
    """Solve for the values with ``bonus`` added to each step's reward.

    Returns the last backup and the magnitude of the bonus that was used. A negative bonus is
    enlarged if it would otherwise be lost in rounding.
    """
    count = 0
    for _ in range(rounds):
        size = max(abs(bonus), _least(v)) if bonus < 0 else bonus
        rewards = problem.rewards + math.copysign(size, bonus) * ~problem.mdp.terminal[:, None]
        step = many_backups(problem.variant(rewards), tau, v, _STEPS, size / 3)
        v = step.v
        count = count + step.iterations
        if np.abs(step.residual).max() + step.choice.gap <= size / 2:
            break
    return step._replace(iterations=count), size


def _least(v: Floats) -> float:
    return 32 * ROUNDING * float(np.abs(v).max()) + 1e-290


def _exact(problem: ModelProblem, tau: float, choice: Choice, guess: Floats) -> Floats:
    return policy_values(
        problem.mdp.dynamics, choice.policy, choice.backup(problem.rewards, tau), 1.0, guess
    )


def _first_values(problem: ModelProblem, tau: float, steps: Floats) -> Floats:
    """Return a first guess: the approximate values of a policy that heads for an episode's end."""
    dynamics = problem.mdp.dynamics
    oracle = problem.oracle
    steps = np.where(np.isfinite(steps), steps, 0.0)
    ahead = lookahead(dynamics, np.zeros(oracle.shape), steps, 1.0)
    policy = oracle.greedy(-ahead)
    if (average(policy, ahead) >= steps)[steps > 0].any() or oracle.terms.barriers:
        # The greedy policy may never reach an end if that takes a detour, so add some randomness.
        policy = 0.9 * policy + 0.1 * oracle.most_random()
    r_pi = average(policy, problem.rewards) - (tau * oracle.penalty(policy) if tau else 0.0)
    return Chain.of(dynamics, policy, 1 - 1 / _STEPS).relax(r_pi, 2 * steps * np.median(r_pi), 10)
