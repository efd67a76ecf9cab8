"""The benchmark's peers, each made ready to be timed."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from gpmd_envs import TabularMDP
from scripts.benchmarks.timing import Timing, once

GAMMA, TOL, TAU, CAP, HORIZON = 0.99, 1e-6, 1e-2, 0.8, 200


def numpy_sampler(weights: Any, method: str) -> Callable[[Any, Any], Any]:
    """Draws a column for each given row: by inverting the distribution, or by alias tables."""
    width = weights.shape[1]
    if method == "inverse CDF":
        sums = weights.cumsum(axis=1)[:, :-1]
        return lambda rows, uniform: (sums[rows] <= uniform[:, None]).sum(axis=1)
    height = weights * width
    alias = np.zeros(weights.shape, int)
    every = np.arange(len(weights))
    done = np.zeros(weights.shape, bool)
    for _ in range(width):
        low = np.where(done, np.inf, height).argmin(1)
        high = np.where(done, -1, height).argmax(1)
        alias[every, low] = high
        done[every, low] = True
        height[every, high] -= 1 - height[every, low]

    def draw(rows: Any, uniform: Any) -> Any:
        scaled = uniform * width
        column = scaled.astype(np.int64)
        cell = rows * width + column
        return np.where(scaled - column < height.take(cell), column, alias.take(cell))

    return draw


def numpy_rollouts(mdp: TabularMDP, policy: Any, method: str) -> Callable[[Any], tuple[Any, int]]:
    """The usual sampler draws an action and then its outcome. The other is our own method: it draws
    both at once, from one alias table for each state.
    """
    indptr, targets, probabilities, endless = mdp.dynamics
    pairs = mdp.outcomes.pairs
    successors = targets.astype(np.int64)
    rng = np.random.default_rng(0)
    outcome_rewards = (
        mdp.rewards.take(pairs) if mdp.outcomes.rewards is None else mdp.outcomes.rewards
    )
    merged = method == "merged alias tables"
    if merged:
        chances = policy.take(pairs) * probabilities
        used = np.flatnonzero(chances)
        indptr = (pairs[used] // mdp.n_actions).searchsorted(np.arange(mdp.n_states + 1))
        probabilities = chances[used]
        successors = successors[used]
        outcome_rewards = outcome_rewards[used]
    cells = indptr[:-1, None] + np.arange(np.diff(indptr).max())
    weights = np.where(cells < indptr[1:, None], probabilities.take(cells, mode="clip"), 0.0)
    act = numpy_sampler(policy, method)
    move = numpy_sampler(weights, method)

    def roll_out(state: Any) -> tuple[Any, int]:
        returns = np.zeros(len(state))
        live = np.arange(len(state))
        steps = 0
        for t in range(HORIZON):
            rows = state if merged else state * mdp.n_actions + act(state, rng.random(len(state)))
            outcome = indptr.take(rows) + move(rows, rng.random(len(state)))
            returns[slice(None) if endless else live] += GAMMA**t * outcome_rewards.take(outcome)
            steps = steps + len(state)
            state = successors.take(outcome)
            if not endless:
                going = state < mdp.n_states
                state = state[going]
                live = live[going]
        return returns, steps

    return roll_out


def peer_solvers(
    mdp: TabularMDP, gamma: float = GAMMA, tol: float = TOL
) -> dict[str, Callable[[], Any]]:
    """Each peer's methods, as jobs that return a policy. Building their models is not timed."""
    import mdpsolver
    from quantecon.markov import DiscreteDP

    matrix = sparse.csr_matrix(mdp.transitions)
    states, actions = mdp.shape
    ddp = DiscreteDP(
        mdp.rewards.ravel(), matrix, gamma, *np.divmod(np.arange(states * actions), actions)
    )
    lists = [
        [part.tolist() for part in np.split(x, matrix.indptr[1:-1])]
        for x in (matrix.data, matrix.indices)
    ]
    chances, columns = ([x[s * actions : (s + 1) * actions] for s in range(states)] for x in lists)

    def by_quantecon(method: str, k: int) -> Any:
        return ddp.solve(method, epsilon=tol, max_iter=10**6, k=k).sigma

    def by_mdpsolver(update: str, sweeps: int) -> Timing:
        model = mdpsolver.model()  # A solved model would start from its answer.
        model.mdp(gamma, mdp.rewards.tolist(), tranMatProbs=chances, tranMatColumns=columns)
        solved = once(partial(model.solve, tolerance=tol, update=update, parIterLim=sweeps))
        return solved._replace(answer=model.getPolicy())

    jobs: dict[str, Callable[[], Any]] = {
        f"QuantEcon mpi, k={k}": partial(by_quantecon, "mpi", k) for k in (2, 3, 5, 10, 20, 40, 80)
    }
    if states <= 200:  # It takes minutes on the larger models, and cycles among the grid's ties.
        jobs["QuantEcon pi"] = partial(by_quantecon, "pi", 0)
    for update, sweeps in (("standard", 100), ("standard", 10), ("gs", 20)):
        jobs[f"mdpsolver mpi, {update}, {sweeps}"] = partial(by_mdpsolver, update, sweeps)
    return jobs


def convex_program(mdp: TabularMDP, name: str) -> float:
    """The regularized optimum, from the program over occupancy measures."""
    import cvxpy as cp

    x = cp.Variable(mdp.shape, nonneg=True)
    mass = cp.Variable(mdp.n_states)
    inflow = mdp.transitions.T @ cp.vec(x, order="C")
    constraints = [mass == cp.sum(x, axis=1), mass == mdp.initial + GAMMA * inflow]
    if name == "Tsallis":
        penalty = cp.sum([cp.quad_over_lin(x[s], mass[s]) for s in range(mdp.n_states)]) - cp.sum(
            mass
        )
    else:
        wide = cp.outer(mass, np.ones(mdp.n_actions))
        penalty = cp.sum(cp.rel_entr(x, wide))
        constraints = [*constraints, x <= CAP * wide]
    return cp.Problem(
        cp.Maximize(cp.sum(cp.multiply(mdp.rewards, x)) - TAU * penalty), constraints
    ).solve("CLARABEL")


def by_storm(mdp: TabularMDP, gamma: float) -> Callable[[], float]:
    """Storm, with soundness forced. It minimizes cost, and a discount is a chance of ending."""
    import stormpy
    from stormpy import datastructures, models

    states, actions = mdp.shape
    matrix = mdp.transitions
    ending = np.full((matrix.shape[0], 1), 1 - gamma)
    entries = sparse.hstack([gamma * matrix, sparse.csr_array(ending)], "csr").tocoo()
    builder = datastructures.SparseMatrixBuilder[float](has_custom_row_grouping=True)
    builder.add_next_values(
        [*entries.row.tolist(), states * actions],
        [*entries.col.tolist(), states],
        [*entries.data.tolist(), 1.0],
        list(range(0, states * actions + 1, actions)),
    )
    labels = models.StateLabeling(states + 1)
    start = int(mdp.initial.argmax())
    goals = [*np.flatnonzero(~mdp.rewards.any(axis=1)).tolist(), states]
    for name, marked in (("init", [start]), ("goal", goals)):
        labels.add_label(name)
        labels.set_states(name, datastructures.BitVector(states + 1, marked))
    costs = models.SparseRewardModel[float](None, [*(-mdp.rewards.ravel()), 0.0])
    parts = models.SparseModelComponents[float](builder.build(), labels, {"": costs})
    model = models.SparseMdp[float](parts)
    (query,) = stormpy.parse_properties('Rmin=? [F "goal"]')
    sound = stormpy.environments.sound()
    return lambda: -stormpy.model_checking(model, query, environment=sound).get_value(start)
