"""Answers worked out without the library's solvers: dense algebra, CVXPY and linear programs."""

import cvxpy as cp
import numpy as np

from gpmd_agent.regularizers import KL, ActionCost, Bounds, Entropy, Forbid, LogBarrier, Tsallis
from gpmd_envs import TabularMDP


def maximum(objective, constraints):
    program = cp.Problem(cp.Maximize(objective), constraints)
    return program.solve("CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)


def small_mdp(seed=0, states=6, actions=4, **options):
    rng = np.random.default_rng(seed)
    transitions = rng.dirichlet(np.full(states, 0.5), (states, actions))
    return TabularMDP(transitions, rng.random((states, actions)), layout="SAS", **options)


def continuing(mdp):
    """(S, A, S): the probabilities of the steps that do not end the episode."""
    held = mdp.outcomes
    dense = np.zeros((mdp.rewards.size, mdp.n_states))
    ends = mdp.terminal[held.successors] | (False if held.ends is None else held.ends)
    np.add.at(dense, (held.pairs, held.successors), held.probabilities * ~ends)
    return dense.reshape(*mdp.shape, -1)


def evaluate(mdp, policy, gamma, h=None, tau=0.0):
    """V_τ and Q_τ, by one dense solve."""
    moves, r_pi = continuing(mdp), (policy * mdp.rewards).sum(axis=1)
    if h is not None and tau:
        r_pi -= tau * np.where(mdp.terminal, 0.0, h.value(policy, np.arange(len(policy))))
    chain = np.einsum("sa,sat->st", policy, moves)
    v = np.linalg.solve(np.eye(mdp.n_states) - gamma * chain, r_pi)
    return v, mdp.rewards + gamma * moves @ v


def start_value(mdp, policy, gamma, h=None, tau=0.0):
    return mdp.initial @ evaluate(mdp, policy, gamma, h, tau)[0]


def perspective(h, x, mass):
    """Σ_s mass_s·h_s(x_s / mass_s), and the hard rules, written from the definitions."""
    wide = cp.reshape(mass, (x.shape[0], 1), order="C") @ np.ones((1, x.shape[1]))
    total, constraints = 0, []

    def table(values):
        return np.broadcast_to(values, x.shape)

    # A forbidden action adds nothing to an entropy, and it would leave its cone no interior.
    free = np.ones(x.shape, bool)
    for _, part in h.parts:
        if isinstance(part, KL | Forbid):
            free &= table(part.reference > 0 if isinstance(part, KL) else part.mask == 0)
    constraints += [x[~free] == 0] if not free.all() else []

    for weight, part in h.parts:
        match part:
            case Entropy() | Tsallis(q=1):
                total += weight * cp.sum(cp.rel_entr(x[free], wide[free]))
            case Tsallis(q=q):
                power = cp.Variable(free.sum())  # x^q·mass^(1−q), from the side that is convex.
                ends = (power, x[free], 1 / q) if q > 1 else (x[free], power, q)
                constraints.append(cp.PowCone3D(ends[0], wide[free], *ends[1:]))
                total += weight * (cp.sum(power) - cp.sum(mass)) / (q - 1)
            case KL(reference=reference):
                scaled = cp.multiply(table(reference), wide)
                total += weight * cp.sum(cp.rel_entr(x[free], scaled[free]))
            case ActionCost(cost=cost):
                total += weight * cp.sum(cp.multiply(table(cost), x))
            case LogBarrier(caps=caps):
                capped = np.isfinite(table(caps))
                room = cp.multiply(table(caps)[capped], wide[capped]) - x[capped]
                total += weight * cp.sum(cp.rel_entr(wide[capped], room))
            case Bounds(lower=lower, upper=upper):
                constraints += [x >= cp.multiply(table(lower), wide)]
                constraints += [x <= cp.multiply(np.minimum(table(upper), 1), wide)]
            case Forbid():
                pass
            case _:
                total += weight * part.convex_form(x)
    return total, constraints


def inner_optimum(h, scores, tau):
    """Σ_s max_p ⟨scores, p⟩ − τh_s(p)."""
    p = cp.Variable(scores.shape, nonneg=True)
    penalty, constraints = perspective(h, p, cp.Constant(np.ones(len(scores))))
    objective = cp.sum(cp.multiply(scores, p)) - tau * penalty
    return maximum(objective, [cp.sum(p, axis=1) == 1, *constraints])


def occupancy_optimum(mdp, h, tau, gamma, budgets=()):
    """The best start value, from the convex program over occupancy measures."""
    x = cp.Variable(mdp.shape, nonneg=True)
    mass = cp.sum(x, axis=1)
    inflow = continuing(mdp).reshape(-1, mdp.n_states).T @ cp.vec(x, order="C")
    penalty, constraints = perspective(h, x, mass)
    constraints += [mass == mdp.initial + gamma * inflow, cp.multiply(~mdp.available, x) == 0]
    constraints += [cp.sum(cp.multiply(b.cost, x)) <= b.limit for b in budgets]
    objective = cp.sum(cp.multiply(mdp.rewards, x)) - tau * penalty
    return maximum(objective, constraints)


def catalogue(seed, shape):
    """One of each regularizer. Action 0 is never limited, so any sum of them is feasible."""
    rng = np.random.default_rng(seed)
    limited = (rng.random(shape) < 0.4) & (np.arange(shape[1]) > 0)
    limited[0, 1] = True
    last = limited & (np.arange(shape[1]) == shape[1] - 1)
    reference = rng.uniform(0.2, 1, shape) * ~last
    floors = 0.05 * (np.arange(shape[1]) < shape[1] - 1)
    return {
        "entropy": Entropy(),
        "kl": KL(reference / reference.sum(axis=1, keepdims=True)),
        "tsallis-0.5": Tsallis(0.5),
        "tsallis-1.5": Tsallis(1.5),
        "tsallis-2": Tsallis(),
        "tsallis-4": Tsallis(4),
        "cost": ActionCost(rng.normal(size=shape)),
        "barrier": LogBarrier(np.where(limited, rng.uniform(0.1, 0.6, shape), np.inf)),
        "bounds": Bounds(floors, np.where(limited, 0.3, 1.0)),
        "forbid": Forbid(last),
    }


def random_sum(seed, shape):
    rng, parts = np.random.default_rng(seed), list(catalogue(seed, shape).values())
    chosen = rng.choice(len(parts), rng.integers(2, 5), replace=False)
    return sum(rng.uniform(0.2, 2) * parts[i] for i in chosen)


NAMES = list(catalogue(0, (2, 3)))
CASES = [*NAMES, *range(12)]


def regularizer_for(case, shape):
    return catalogue(0, shape)[case] if isinstance(case, str) else random_sum(case, shape)


def logged(mdp, policy, episodes, seed, timed=False):
    """Episodes played side by side with NumPy alone, and then put in order."""
    rng, moves = np.random.default_rng(seed), mdp.transitions.toarray().cumsum(axis=1)
    outcome_rewards = np.zeros(moves.shape) + mdp.rewards.reshape(-1, 1)
    if mdp.outcomes.rewards is not None:
        outcome_rewards[mdp.outcomes.pairs, mdp.outcomes.successors] = mdp.outcomes.rewards

    ending = np.zeros(moves.shape, bool)
    ending[mdp.outcomes.pairs, mdp.outcomes.successors] = mdp.dynamics.targets == mdp.n_states

    def draw(sums):
        return (sums < rng.random((len(sums), 1)) * sums[:, -1:]).sum(axis=1)

    state, episode, steps = (
        rng.choice(mdp.n_states, episodes, p=mdp.initial),
        np.arange(episodes),
        [],
    )
    while len(state):
        action = draw(policy.cumsum(axis=1)[state])
        successor = draw(moves[pair := state * mdp.n_actions + action])
        ends = ending[pair, successor]
        steps.append(
            (
                episode,
                0 * state + len(steps),
                state,
                action,
                outcome_rewards[pair, successor],
                successor,
                ends,
            )
        )
        state, episode = successor[~ends], episode[~ends]
    episode, step, *columns = map(np.concatenate, zip(*steps, strict=True))
    order = np.argsort(episode, kind="stable")
    times = {"episode": episode[order], "step": step[order]} if timed else {}
    return times | {
        name: column[order]
        for name, column in zip(("s", "a", "r", "sp", "done"), columns, strict=True)
    }


def whole_policy(mdp, result):
    policy = mdp.uniform_policy()
    policy[result.states] = 0
    policy[np.ix_(result.states, result.actions)] = result.policy
    return policy
