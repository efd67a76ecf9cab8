"""How fast is each job, beside the best of its peers in the same run and at the same accuracy?

Times are the best of several, after a first call that is shown apart. A row fails if the answers
disagree. Needs the `dev` extra. Run it on an idle machine.
"""

import math
import multiprocessing
import resource
import sys
import time
from argparse import ArgumentParser
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from rich.console import Console
from rich.table import Table
from scipy import sparse

from gpmd_agent import GPMD, solve
from gpmd_agent.evaluators import Rollout
from gpmd_agent.regularizers import Bounds, Entropy, Tsallis
from gpmd_agent.sweep import Sweep
from gpmd_envs import TabularMDP
from gpmd_envs.simulator import Simulator

GAMMA, TOL, TAU, CAP = 0.99, 1e-6, 1e-2, 0.8
HORIZON = 200
TOY_TEXT = ("FrozenLake-v1", "FrozenLake8x8-v1", "Taxi-v4", "CliffWalking-v1")

Record = dict[str, Any]


def timed(job: Callable[[], Any], seconds: float = 1.0) -> tuple[float, float, Any]:
    """The first call's time, the best later one's, and the answer."""
    times: list[float] = []
    while len(times) < 2 or sum(times[1:]) < seconds:
        started = time.perf_counter()
        answer = job()
        times.append(time.perf_counter() - started)
    return times[0], min(times[1:]), answer


def row(job: str, peer: str, ours: float, theirs: float, first: float, agree: Any = None) -> Record:
    """``ours`` and ``theirs`` are seconds for the same work."""
    times = {"ours": ours, "theirs": theirs, "speedup": theirs / ours, "first_call": first}
    return {"job": job, "peer": peer, **times, "agree": None if agree is None else bool(agree)}


def step_loop(env: gym.Env, steps: int) -> None:
    env.reset(seed=0)
    for action in np.random.default_rng(0).integers(int(env.action_space.n), size=steps).tolist():  # type: ignore[attr-defined]
        _, _, terminated, truncated, _ = env.step(action)
        if terminated or truncated:
            env.reset()


def numpy_sampler(weights: Any, method: str) -> Callable[[Any, Any], Any]:
    """Draws a column for each given row: by inverting the distribution, or by alias tables."""
    width = weights.shape[1]
    if method == "inverse CDF":
        sums = weights.cumsum(axis=1)[:, :-1]
        return lambda rows, uniform: (sums[rows] <= uniform[:, None]).sum(axis=1)
    height, alias, every = weights * width, np.zeros(weights.shape, int), np.arange(len(weights))
    done = np.zeros(weights.shape, bool)
    for _ in range(width):
        low, high = np.where(done, np.inf, height).argmin(1), np.where(done, -1, height).argmax(1)
        alias[every, low], done[every, low] = high, True
        height[every, high] -= 1 - height[every, low]

    def draw(rows: Any, uniform: Any) -> Any:
        scaled = uniform * width
        column = scaled.astype(np.int64)
        cell = rows * width + column
        return np.where(scaled - column < height.take(cell), column, alias.take(cell))

    return draw


def numpy_rollouts(mdp: TabularMDP, policy: Any, method: str) -> Callable[[Any], tuple[Any, int]]:
    indptr, targets, probabilities, endless = mdp.dynamics
    cells = indptr[:-1, None] + np.arange(np.diff(indptr).max())
    weights = np.where(cells < indptr[1:, None], probabilities.take(cells, mode="clip"), 0.0)
    act, move = numpy_sampler(policy, method), numpy_sampler(weights, method)
    paid, successors, rng = mdp.outcomes.rewards, targets.astype(np.int64), np.random.default_rng(0)

    def roll_out(state: Any) -> tuple[Any, int]:
        returns, live, steps = np.zeros(len(state)), np.arange(len(state)), 0
        for t in range(HORIZON):
            pair = state * mdp.n_actions + act(state, rng.random(len(state)))
            outcome = indptr.take(pair) + move(pair, rng.random(len(state)))
            reward = mdp.rewards.take(pair) if paid is None else paid.take(outcome)
            returns[slice(None) if endless else live] += GAMMA**t * reward
            state, steps = successors.take(outcome), steps + len(state)
            if not endless:
                going = state < mdp.n_states
                state, live = state[going], live[going]
        return returns, steps

    return roll_out


def sampling(scale: float) -> Iterator[Record]:
    """Seconds for each transition drawn."""
    loop_steps = int(100_000 * scale)
    _, loop, _ = timed(partial(step_loop, gym.make("FrozenLake8x8-v1"), loop_steps), scale)
    for task in ("gpmd/RandomMDP-v0", "FrozenLake8x8-v1"):
        mdp = TabularMDP.from_env(task)
        simulator, live = Simulator(mdp), np.flatnonzero(~mdp.terminal)
        policies = {
            "trained": solve(mdp, Tsallis(), tau=1e-3).policy,
            "uniform": mdp.uniform_policy(),
        }
        for name, policy in policies.items():
            job, starts = f"sample {task}, {name} policy", np.tile(live, 100_000 // len(live))
            behaviour = simulator.behaviour(policy, np.zeros(mdp.n_states))
            first, ours, (returns, steps) = timed(
                partial(simulator.roll_out, behaviour, starts, GAMMA, HORIZON, 0, 0), scale
            )
            yield row(job, "step loop, FrozenLake8x8", ours / steps, loop / loop_steps, first)
            for method in ("inverse CDF", "alias tables"):
                peer = partial(
                    numpy_rollouts(mdp, policy, method), np.tile(live, 10_000 // len(live))
                )
                _, theirs, (others, drawn) = timed(peer, scale)
                agree = abs(returns.mean() - others.mean()) < 5 * others.std() / len(others) ** 0.5
                yield row(job, f"NumPy, {method}", ours / steps, theirs / drawn, first, agree)


def learning(scale: float) -> Iterator[Record]:
    """Seconds for 100,000 steps, and for one prediction."""
    import torch
    from stable_baselines3 import PPO

    torch.set_num_threads(1)  # Its best setting for networks this small.
    steps, ppo_steps = int(100_000 * scale), 2048 * math.ceil(5 * scale)
    for task in TOY_TEXT if scale == 1 else TOY_TEXT[:1]:
        first, ours, agent = timed(lambda task=task: GPMD(task, seed=0).learn(steps), 3 * scale)  # type: ignore[misc]
        _, loop, _ = timed(partial(step_loop, gym.make(task), steps), 3 * scale)
        yield row(
            f"learn {task}", "bare step loop", ours, loop, first, agent.num_timesteps == steps
        )
        ppo = PPO("MlpPolicy", task, seed=0, device="cpu")
        _, theirs, _ = timed(
            partial(ppo.learn, ppo_steps), 0
        )  # Its cost for each step is constant.
        yield row(f"learn {task}", "SB3 PPO", ours, theirs * steps / ppo_steps, first)
    first, ours, _ = timed(lambda: [agent.predict(3) for _ in range(1000)], scale)
    _, theirs, _ = timed(lambda: [ppo.predict(np.array(3)) for _ in range(1000)], scale)
    yield row("predict one observation", "SB3 PPO", ours / 1000, theirs / 1000, first)


def slippery_grid(size: int) -> TabularMDP:
    """Each step costs 1 until the far corner, and goes sideways one time in five."""
    state, action, slip = np.indices((size**2, 4, 3)).reshape(3, -1)
    moves = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])[(action + slip - 1) % 4]
    successor = (np.column_stack(np.divmod(state, size)) + moves).clip(0, size - 1) @ [size, 1]
    goal = state == size**2 - 1
    entries = np.where(slip == 1, 0.8, 0.1), (state * 4 + action, np.where(goal, state, successor))
    return TabularMDP(sparse.coo_array(entries), np.where(goal[::3], 0.0, -1.0).reshape(-1, 4))


def random_mdp(states: int, actions: int) -> Any:
    return gym.make("gpmd/RandomMDP-v0", n_states=states, n_actions=actions).unwrapped


def peer_solvers(mdp: TabularMDP) -> Iterator[tuple[str, float, Any]]:
    """Each peer's methods, with the seconds of the solve alone and the policy found."""
    import mdpsolver
    from quantecon.markov import DiscreteDP

    matrix, (states, actions) = sparse.csr_matrix(mdp.transitions), mdp.shape
    ddp = DiscreteDP(
        mdp.rewards.ravel(), matrix, GAMMA, *np.divmod(np.arange(states * actions), actions)
    )
    # Policy iteration takes minutes on the larger models, and cycles among the grid's ties.
    methods = [("mpi", k) for k in (2, 5, 20, 40, 80)] + [("pi", 0)] * (states <= 200)
    for method, k in methods:
        _, seconds, result = timed(
            partial(ddp.solve, method, epsilon=TOL, max_iter=10**6, k=k), 0.3
        )
        yield f"QuantEcon {method}" + f", k={k}" * bool(k), seconds, result.sigma

    lists = [
        [part.tolist() for part in np.split(x, matrix.indptr[1:-1])]
        for x in (matrix.data, matrix.indices)
    ]
    chances, columns = ([x[s * actions : (s + 1) * actions] for s in range(states)] for x in lists)
    for update, sweeps in (("standard", 100), ("standard", 10), ("gs", 20)):
        times = []
        for _ in range(5 if states < 1000 else 1):  # A solved model would start from its answer.
            model = mdpsolver.model()
            model.mdp(GAMMA, mdp.rewards.tolist(), tranMatProbs=chances, tranMatColumns=columns)
            started = time.perf_counter()
            model.solve(tolerance=TOL, update=update, parIterLim=sweeps)
            times.append(time.perf_counter() - started)
        yield f"mdpsolver mpi, {update}, {sweeps}", min(times), model.getPolicy()


def convex_program(mdp: TabularMDP, name: str) -> float:
    """The regularized optimum, from the program over occupancy measures."""
    import cvxpy as cp

    x, mass = cp.Variable(mdp.shape, nonneg=True), cp.Variable(mdp.n_states)
    inflow = mdp.transitions.T @ cp.vec(x, order="C")
    constraints = [mass == cp.sum(x, axis=1), mass == mdp.initial + GAMMA * inflow]
    if name == "Tsallis":
        penalty = cp.sum([cp.quad_over_lin(x[s], mass[s]) for s in range(mdp.n_states)]) - cp.sum(
            mass
        )
    else:
        wide = cp.outer(mass, np.ones(mdp.n_actions))
        penalty, constraints = cp.sum(cp.rel_entr(x, wide)), [*constraints, x <= CAP * wide]
    return cp.Problem(
        cp.Maximize(cp.sum(cp.multiply(mdp.rewards, x)) - TAU * penalty), constraints
    ).solve("CLARABEL")


def solving(scale: float) -> Iterator[Record]:
    """Seconds to a policy within 1e-6 of the best."""
    small, large, side = (200, 100_000, 300) if scale == 1 else (30, 3000, 30)
    models = {
        f"random {small}×50×20": random_mdp(small, 50).mdp,
        f"random {large:,}×5×20": random_mdp(large, 5).mdp,
        f"grid {side}×{side}": slippery_grid(side),
    }
    for size, mdp in models.items():
        first, plain, best = timed(partial(solve, mdp, gamma=GAMMA, tol=TOL), scale)
        peer, theirs, actions = min(peer_solvers(mdp), key=lambda result: result[1])
        value = mdp.initial @ mdp.values(np.eye(mdp.n_actions)[actions], GAMMA)
        yield row(f"solve {size}", peer, plain, theirs, first, abs(value - best.value) < 2 * TOL)
        for name, h in (
            ("Tsallis", Tsallis()),
            ("entropy with caps", Entropy() + Bounds(upper=CAP)),
        ):
            first, ours, best = timed(partial(solve, mdp, h, tau=TAU, gamma=GAMMA, tol=TOL), scale)
            yield row(
                f"solve {size}, {name}",
                "our plain solve",
                ours,
                plain,
                first,
                best.certificate.gap <= TOL,
            )
            if mdp.n_states == small:
                started, value = time.perf_counter(), convex_program(mdp, name)
                theirs, agree = time.perf_counter() - started, abs(value / best.value - 1) < 1e-5
                yield row(f"solve {size}, {name}", "CVXPY, Clarabel", ours, theirs, first, agree)


def footprint(job: str, states: int) -> Record:
    """Run in a fresh process: the job's seconds, and the peak memory beyond a warm start."""

    def work(env: Any) -> None:
        if job == "solve":
            solve(env.mdp, gamma=GAMMA, tol=TOL)
        elif job == "rollout iteration":
            GPMD(env, evaluator=Rollout(2, 50), seed=0).learn(iterations=1)

    def peak() -> float:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
            1 if sys.platform == "darwin" else 1024
        )

    work(random_mdp(300, 5))
    before, started = peak(), time.perf_counter()
    env = random_mdp(states, 5)
    started = started if job == "build" else time.perf_counter()
    work(env)
    seconds, used = time.perf_counter() - started, peak() - before
    model = env.mdp.rewards.nbytes + sum(array.nbytes for array in env.mdp.dynamics[:3])
    return {
        "job": job,
        "states": states,
        "seconds": seconds,
        "peak_gb": used / 1e9,
        "times_the_model": used / model,
    }


def scaling(scale: float) -> Iterator[Record]:
    sizes = (100_000, 1_000_000) if scale == 1 else (50_000,)
    for job in ("build", "solve", "rollout iteration"):
        for states in sizes:
            with multiprocessing.get_context("forkserver").Pool(1) as pool:
                yield pool.apply(footprint, (job, states))


def main() -> None:
    parts = {part.__name__: part for part in (scaling, sampling, learning, solving)}
    parser = ArgumentParser(description=__doc__)
    parser.add_argument(
        "--out", default="results/benchmark", metavar="DIR", help="folder for the results"
    )
    parser.add_argument(
        "--only", nargs="+", choices=parts, default=list(parts), help="the parts to run"
    )
    parser.add_argument("--quick", action="store_true", help="a small version, to try it out")
    args = parser.parse_args()
    output, disagreed = Sweep(args.out), False
    output.write_settings(vars(args))
    for name in args.only:
        rows = list(parts[name](0.05 if args.quick else 1))
        output.write_table(f"{name}.csv", rows)
        table = Table(*rows[0], title=name, box=None)
        for each in rows:
            table.add_row(*(f"{x:.4g}" if isinstance(x, float) else str(x) for x in each.values()))
        Console(width=150).print(table)
        disagreed |= any(each.get("agree") is False for each in rows)
    if disagreed:
        sys.exit("some answers disagree")


if __name__ == "__main__":
    main()
