"""Solves one block (strongly connected component), with proven bounds on its optimal values.

The block must have no loop in which a policy can stay forever with zero reward.

The solver adds a small bonus δ to every step's reward, and finds values whose Bellman residual is
within δ/2. No policy earns more than these values, so they are the upper bound. The greedy policy
falls short of them by at most 3δ/2 for each step that it takes. A second, less accurate solve sums
that shortfall over the steps, which gives the distance to the lower bound. Its convergence also
proves that the policy leaves the block.
"""

import numpy as np
from numpy import uint64

from gpmd_agent.kernels.topological.blocks import Block
from gpmd_agent.kernels.topological.end_components import Into, head_for
from gpmd_envs.numerics.arrays import ROUNDING, Floats, Ints
from gpmd_envs.numerics.compiled import kernel
from gpmd_envs.numerics.dynamics import ONE

# The maximum number of sweeps of value iteration for one strongly connected component.
_MOST_SWEEPS = 300
# The maximum number of BiCGSTAB iterations for one strongly connected component.
_MOST_ITERATIONS = 2000
# If a sweep's change is more than this share of the previous sweep's change, value iteration is
# converging slowly, so the policy is evaluated with the linear solver.
_SLOW = 0.25
# Policy evaluation may stop once its residual has fallen to this share of its initial residual.
_INEXACT = 0.03
# The solver adds a bonus δ to each step's reward, so that its values are an upper bound. This is
# the smallest δ, as a share of the largest value.
_LEAST_DELTA = 16 * ROUNDING


@kernel
def solved(block: Block, into: Into, may_loop: bool, delta: float) -> tuple[Floats, Floats, Ints]:
    """Bound the optimal values in a block, which is a strongly connected set of states.

    A *node* is a state or a merged group of states, and an *option* is one of its actions. The
    result has each node's upper bound, the distance to its lower bound, and its best option. The
    arrays are empty if the values do not converge. ``into`` lists the options that lead into each
    node. It is only used if ``may_loop`` says that some policy can stay in the block forever.
    """
    n = len(block.firsts) - 1
    choice = block.firsts[:-1].copy()
    exits = 1e-300
    worth = 0.0
    failed = np.zeros(0), np.zeros(0), choice[:0]
    for option in range(len(block.base)):
        if block.leaving[option]:
            exits = exits + block.leaving[option]
            worth = worth + block.base[option]
    if not np.isfinite(worth) or (block.firsts[1:] == choice).any():
        return failed
    v = np.full(n, worth / exits)
    each = np.empty(n)
    previous = np.inf
    work = _MOST_ITERATIONS
    own = delta
    for _ in range(_MOST_SWEEPS):
        change, largest = _improve(block, own, v, choice)
        if not change < np.inf or work <= 0:
            return failed
        # The bonus δ (``own``) that is added to each reward grows with the values, to stay above
        # their rounding error. It must also be able to shrink again, because BiCGSTAB can pass
        # through values that are far too large.
        least = _LEAST_DELTA * largest
        if not least <= own <= max(delta, 4 * least):
            own = max(delta, 2 * least)
        elif change <= own / 2:
            break
        elif change > _SLOW * previous:
            if may_loop and not _make_proper(block, into, choice):
                return failed
            for node in range(n):
                each[node] = block.base[choice[node]] + own
            work = _evaluate(block, choice, each, v, own / 4, _INEXACT, work)
            # Any positive change of the next sweep exceeds a previous change of 0. So that sweep
            # counts as converging slowly, and its policy is also evaluated with the linear solver.
            change = 0.0
        previous = change
    else:
        return failed
    width = np.zeros(n)
    for node in range(n):
        each[node] = block.width[choice[node]] + 2 * own
    while _sweep(block, choice, each, width) > own / 2:
        work = _evaluate(block, choice, each, width, own / 4, 0.0, work) - 1
        if work <= 0:
            return failed
    return (v, width, choice) if 0 < width.min() <= width.max() < own / _LEAST_DELTA else failed


@kernel
def _make_proper(block: Block, into: Into, choice: Ints) -> bool:
    """Change the policy ``choice`` into a proper one, which leaves ``block`` with probability 1.

    ``block`` is a strongly connected set of states. Only a proper policy can be evaluated. Returns
    whether a proper policy exists.
    """
    reached = block.leaving[choice] > 0
    kept = np.zeros(len(block.base), np.bool_)
    if head_for(block, into, kept, reached, choice):
        return True
    for option in range(len(kept)):
        owner = block.owners[option]
        if block.leaving[option] and not reached[owner]:
            reached[owner] = True
            choice[owner] = option
    return head_for(block, into, ~kept, reached, choice)


@kernel
def _improve(block: Block, delta: float, v: Floats, choice: Ints) -> tuple[float, float]:
    """Make a Gauss-Seidel sweep of value iteration, with ``delta`` added to every reward.

    ``v`` and ``choice`` are updated in place. Returns the largest change of a value, and the
    largest absolute value.
    """
    firsts = block.firsts
    indptr = block.indptr
    targets = block.targets
    weights = block.weights
    base = block.base
    change = 0.0
    largest = 0.0
    for node in range(len(v)):
        best = -np.inf
        chosen = uint64(0)
        for option in range(uint64(firsts[node]), uint64(firsts[node + 1])):
            q = base[option]
            for k in range(uint64(indptr[option]), uint64(indptr[option + ONE])):
                q += weights[k] * v[targets[k]]
            chosen = uint64(option) if q > best else chosen
            best = max(best, q)
        best += delta
        change = max(change, abs(best - v[node]))
        largest = max(largest, abs(best))
        v[node] = best
        choice[node] = chosen
    return change, largest


@kernel
def _sweep(block: Block, choice: Ints, rewards: Floats, v: Floats) -> float:
    """Make a Gauss-Seidel sweep of policy evaluation, and return the largest change."""
    change = 0.0
    for node, option in enumerate(choice):
        value = rewards[node]
        for k in range(uint64(block.indptr[option]), uint64(block.indptr[option + 1])):
            value += block.weights[k] * v[block.targets[k]]
        change = max(change, abs(value - v[node])) if value == value else np.inf
        v[node] = value
    return change


@kernel
def _evaluate(
    block: Block, choice: Ints, rewards: Floats, v: Floats, enough: float, share: float, work: int
) -> int:
    """BiCGSTAB (van der Vorst, 1992) on the fixed-point equation of ``_sweep``.

    The solver stops once the residual is at most ``enough``, or at most ``share`` times the initial
    residual. ``work`` is the number of iterations allowed, and the result is the number left.
    """
    n = len(v)
    chain = _rows(block, choice)
    r = v.copy()
    _sweep(block, choice, rewards, r)
    r -= v
    scale = np.abs(r).max()
    if not scale > enough:
        return work
    r /= scale
    shadow = r.copy()
    p = r.copy()
    step = np.zeros(n)
    ap = np.empty(n)
    t = np.empty(n)
    rho = _dot(r, r)
    wanted = max(enough / scale, share, 1e-10)
    while work > 0:
        work -= 1
        _apply(chain, p, ap)
        alpha = rho / _dot(shadow, ap)
        if not abs(alpha) < 1e100:
            break
        for i in range(n):
            step[i] = step[i] + alpha * p[i]
            r[i] = r[i] - alpha * ap[i]
        _apply(chain, r, t)
        omega = _dot(t, r) / (_dot(t, t) + 1e-300)
        over = 0
        for i in range(n):
            step[i] = step[i] + omega * r[i]
            r[i] = r[i] - omega * t[i]
            over += abs(r[i]) > wanted
        following = _dot(shadow, r)
        if not (over and following and omega):
            break
        beta = following / rho * alpha / omega
        rho = following
        for i in range(n):
            p[i] = r[i] + beta * (p[i] - omega * ap[i])
    v += scale * step
    return work


@kernel
def _rows(block: Block, choice: Ints) -> tuple[Ints, Ints, Floats]:
    """Return the transitions of the actions in ``choice`` as compressed sparse rows."""
    indptr = np.zeros(len(choice) + 1, np.int64)
    for node, option in enumerate(choice):
        indptr[node + 1] = indptr[node] + block.indptr[option + 1] - block.indptr[option]
    targets = np.empty(indptr[-1], np.uint32)
    weights = np.empty(indptr[-1])
    for node, option in enumerate(choice):
        for k in range(indptr[node], indptr[node + 1]):
            source = k - indptr[node] + block.indptr[option]
            targets[k] = block.targets[source]
            weights[k] = block.weights[source]
    return indptr, targets, weights


@kernel
def _apply(chain: tuple[Ints, Ints, Floats], x: Floats, out: Floats) -> None:
    """Multiply ``x`` by the matrix of the linear system that ``_evaluate`` solves.

    ``out`` becomes ``x`` minus the result of one Gauss-Seidel sweep from ``x`` with zero rewards.
    """
    indptr, targets, weights = chain
    for node in range(len(x)):
        out[node] = x[node]
    for node in range(len(x)):
        value = 0.0
        for k in range(uint64(indptr[node]), uint64(indptr[node + 1])):
            value += weights[k] * out[targets[k]]
        out[node] = value
    for node in range(len(x)):
        out[node] = x[node] - out[node]


@kernel
def _dot(x: Floats, y: Floats) -> float:
    """Return the dot product. Four partial sums let the processor overlap the additions."""
    a = b = c = d = 0.0
    for i in range(len(x) // 4):
        a = a + x[4 * i] * y[4 * i]
        b = b + x[4 * i + 1] * y[4 * i + 1]
        c = c + x[4 * i + 2] * y[4 * i + 2]
        d = d + x[4 * i + 3] * y[4 * i + 3]
    for i in range(len(x) // 4 * 4, len(x)):
        a += x[i] * y[i]
    return (a + b) + (c + d)
