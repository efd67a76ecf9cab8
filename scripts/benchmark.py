"""How fast is each job, beside the best of its peers in the same run and at the same accuracy?

Rivals take turns, so that a change in the machine's speed reaches them all. Times are the best of
several, after a first call that is shown apart. A row fails if the answers disagree.

Needs the `dev` extra. Run it on an idle machine.
"""

import math
import multiprocessing
import resource
import signal
import sys
import time
from argparse import ArgumentParser
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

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
from gpmd_envs.numerics.simulator import Simulator

GAMMA, TOL, TAU, CAP = 0.99, 1e-6, 1e-2, 0.8
HORIZON = 200
TOY_TEXT = ("FrozenLake-v1", "FrozenLake8x8-v1", "Taxi-v4", "CliffWalking-v1")

Record = dict[str, Any]


class Timing(NamedTuple):
    seconds: float
    answer: Any
    first_call: float = math.nan


def once(job: Callable[[], Any]) -> Timing:
    """A job whose set-up must not count times itself, and returns a ``Timing``."""
    started = time.perf_counter()
    answer = job()
    return answer if isinstance(answer, Timing) else Timing(time.perf_counter() - started, answer)


def race(*jobs: Callable[[], Any], seconds: float) -> list[Timing]:
    """Each job's best time, over as many turns as fit in ``seconds``."""
    first = [once(job).seconds for job in jobs]
    deadline, best = time.perf_counter() + seconds, [once(job) for job in jobs]
    while time.perf_counter() < deadline:
        best = [
            min(old, once(job), key=lambda x: x.seconds)
            for old, job in zip(best, jobs, strict=True)
        ]
    return [timing._replace(first_call=call) for timing, call in zip(best, first, strict=True)]


def row(
    job: str,
    peer: str,
    ours: Timing,
    theirs: Timing,
    agree: Any = None,
    units: tuple[int, int] = (1, 1),
) -> Record:
    """Compare the seconds for one unit of work, of which each side did its own number."""
    our_cost, their_cost = ours.seconds / units[0], theirs.seconds / units[1]
    return {
        "job": job,
        "peer": peer,
        "ours": our_cost,
        "theirs": their_cost,
        "speedup": their_cost / our_cost,
        "first_call": ours.first_call,
        "agree": None if agree is None else bool(agree),
    }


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
    """The usual sampler draws an action and then its outcome. The other is our own method: it draws
    both at once, from one alias table for each state.
    """
    indptr, targets, probabilities, endless = mdp.dynamics
    pairs, successors, rng = mdp.outcomes.pairs, targets.astype(np.int64), np.random.default_rng(0)
    paid = mdp.rewards.take(pairs) if mdp.outcomes.rewards is None else mdp.outcomes.rewards
    merged = method == "merged alias tables"
    if merged:
        chances = policy.take(pairs) * probabilities
        used = np.flatnonzero(chances)
        indptr = (pairs[used] // mdp.n_actions).searchsorted(np.arange(mdp.n_states + 1))
        probabilities, successors, paid = chances[used], successors[used], paid[used]
    cells = indptr[:-1, None] + np.arange(np.diff(indptr).max())
    weights = np.where(cells < indptr[1:, None], probabilities.take(cells, mode="clip"), 0.0)
    act, move = numpy_sampler(policy, method), numpy_sampler(weights, method)

    def roll_out(state: Any) -> tuple[Any, int]:
        returns, live, steps = np.zeros(len(state)), np.arange(len(state)), 0
        for t in range(HORIZON):
            rows = state if merged else state * mdp.n_actions + act(state, rng.random(len(state)))
            outcome = indptr.take(rows) + move(rows, rng.random(len(state)))
            returns[slice(None) if endless else live] += GAMMA**t * paid.take(outcome)
            state, steps = successors.take(outcome), steps + len(state)
            if not endless:
                going = state < mdp.n_states
                state, live = state[going], live[going]
        return returns, steps

    return roll_out


def our_rollouts(simulator: Simulator, policy: Any, starts: Any) -> tuple[Any, int]:
    behaviour = simulator.behaviour(policy, np.zeros(len(policy)))
    return simulator.roll_out(behaviour, starts, GAMMA, HORIZON, 0, 0)


def sampling(scale: float) -> Iterator[Record]:
    """Seconds for each transition drawn. Only our time includes making the policy's tables."""
    loop_steps, methods = int(20_000 * scale), ("inverse CDF", "merged alias tables")
    for task in ("gpmd/RandomMDP-v0", "FrozenLake8x8-v1"):
        mdp = TabularMDP.from_env(task)
        live = np.flatnonzero(~mdp.terminal)
        starts, fewer = (np.tile(live, size // len(live)) for size in (200_000, 10_000))
        policies = {
            "trained": solve(mdp, Tsallis(), tau=1e-3).policy,
            "uniform": mdp.uniform_policy(),
        }
        for name, policy in policies.items():
            ours, loop, *peers = race(
                partial(our_rollouts, mdp.simulator(), policy, starts),
                partial(step_loop, gym.make("FrozenLake8x8-v1"), loop_steps),
                *(partial(numpy_rollouts(mdp, policy, method), fewer) for method in methods),
                seconds=6 * scale,
            )
            job, (returns, steps) = f"sample {task}, {name} policy", ours.answer
            yield row(job, "step loop, FrozenLake8x8", ours, loop, units=(steps, loop_steps))
            for method, theirs in zip(methods, peers, strict=True):
                others, drawn = theirs.answer
                agree = abs(returns.mean() - others.mean()) < 5 * others.std() / len(others) ** 0.5
                yield row(job, f"NumPy, {method}", ours, theirs, agree, (steps, drawn))


def learning(scale: float) -> Iterator[Record]:
    """Seconds for each step, and for each prediction."""
    import torch
    from stable_baselines3 import PPO

    def learn(env: gym.Env) -> GPMD:
        return GPMD(env, seed=0).learn(steps)

    torch.set_num_threads(1)  # Its best setting for networks this small.
    steps, ppo_steps = int(100_000 * scale), 2048  # One whole cycle, which is all that PPO repeats.
    for task in TOY_TEXT if scale == 1 else TOY_TEXT[:1]:
        ppo = PPO("MlpPolicy", task, seed=0, device="cpu")
        ours, loop, theirs = race(
            partial(learn, gym.make(task)),
            partial(step_loop, gym.make(task), steps),
            partial(ppo.learn, ppo_steps),
            seconds=25 * scale,
        )
        agent, job = ours.answer, f"learn {task}"
        yield row(job, "bare step loop", ours, loop, agent.num_timesteps == steps, (steps, steps))
        yield row(job, "SB3 PPO", ours, theirs, units=(steps, ppo_steps))
    ours, theirs = race(
        lambda: [agent.predict(3) for _ in range(1000)],
        lambda: [ppo.predict(np.array(3)) for _ in range(1000)],
        seconds=2 * scale,
    )
    yield row("predict one observation", "SB3 PPO", ours, theirs, units=(1000, 1000))


def spreading(scale: float) -> Iterator[Record]:
    """Seconds for rollouts on a simulator that computes for 1 ms a step, by the workers."""
    from distributed import LocalCluster

    class Slow(gym.Env):
        observation_space, action_space = gym.spaces.Discrete(20), gym.spaces.Discrete(3)

        def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
            super().reset(seed=seed)
            self.s = 0
            return 0, {}

        def step(self, action: Any) -> Any:
            done = time.thread_time() + 1e-3
            while time.thread_time() < done:
                pass
            self.s = int(self.s + action + self.np_random.integers(3)) % 20
            return self.s, self.s / 20, False, False, {}

    def learn(**workers: Any) -> Any:
        return GPMD(Slow(), evaluator=Rollout(**workers), seed=0).learn(int(10_000 * scale)).policy

    with LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster:
        on_dask = partial(learn, scheduler=cluster.scheduler_address)
        one, *others = race(learn, partial(learn, jobs=2), on_dask, seconds=0)
    for name, two in zip(("joblib", "Dask"), others, strict=True):
        yield row(
            f"rollouts, two workers by {name}", "one", two, one, (two.answer == one.answer).all()
        )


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


def peer_solvers(mdp: TabularMDP) -> dict[str, Callable[[], Any]]:
    """Each peer's methods, as jobs that return a policy. Building their models is not timed."""
    import mdpsolver
    from quantecon.markov import DiscreteDP

    matrix, (states, actions) = sparse.csr_matrix(mdp.transitions), mdp.shape
    ddp = DiscreteDP(
        mdp.rewards.ravel(), matrix, GAMMA, *np.divmod(np.arange(states * actions), actions)
    )
    lists = [
        [part.tolist() for part in np.split(x, matrix.indptr[1:-1])]
        for x in (matrix.data, matrix.indices)
    ]
    chances, columns = ([x[s * actions : (s + 1) * actions] for s in range(states)] for x in lists)

    def by_quantecon(method: str, k: int) -> Any:
        return ddp.solve(method, epsilon=TOL, max_iter=10**6, k=k).sigma

    def by_mdpsolver(update: str, sweeps: int) -> Timing:
        model = mdpsolver.model()  # A solved model would start from its answer.
        model.mdp(GAMMA, mdp.rewards.tolist(), tranMatProbs=chances, tranMatColumns=columns)
        solved = once(partial(model.solve, tolerance=TOL, update=update, parIterLim=sweeps))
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
    regularizers = {"Tsallis": Tsallis(), "entropy with caps": Entropy() + Bounds(upper=CAP)}
    for size, mdp in models.items():
        peers = peer_solvers(mdp)
        heat = dict(zip(peers, race(*peers.values(), seconds=scale), strict=True))
        finalists = sorted(peers, key=lambda name: heat[name].seconds)[:3]
        jobs = {name: peers[name] for name in finalists}
        for name, h in {"plain": None, **regularizers}.items():
            jobs[name] = partial(solve, mdp, h, tau=TAU, gamma=GAMMA, tol=TOL)
        final = dict(zip(jobs, race(*jobs.values(), seconds=15 * scale), strict=True))
        plain, peer = final["plain"], min(finalists, key=lambda name: final[name].seconds)
        value = mdp.initial @ mdp.values(np.eye(mdp.n_actions)[final[peer].answer], GAMMA)
        agree = abs(value - plain.answer.value) < 2 * TOL
        yield row(f"solve {size}", peer, plain, final[peer], agree)
        for name in regularizers:
            job, best = f"solve {size}, {name}", final[name].answer
            yield row(job, "our plain solve", final[name], plain, best.certificate.gap <= TOL)
            if mdp.n_states == small:
                theirs = once(partial(convex_program, mdp, name))
                agree = abs(theirs.answer / best.value - 1) < 1e-5
                yield row(job, "CVXPY, Clarabel", final[name], theirs, agree)


def footprint(job: str, states: int) -> Record:
    """Run in a fresh process: the job's seconds, the peak memory beyond a warm start, and the
    longest that a signal such as Ctrl-C had to wait.
    """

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
    before, heard = peak(), [time.perf_counter()]
    signal.signal(signal.SIGALRM, lambda *_: heard.append(time.perf_counter()))
    signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
    env = random_mdp(states, 5)
    if job != "build":
        heard[:] = [time.perf_counter()]
    work(env)
    signal.setitimer(signal.ITIMER_REAL, 0)
    waits, used = np.diff([*heard, time.perf_counter()]), peak() - before
    model = env.mdp.rewards.nbytes + sum(array.nbytes for array in env.mdp.dynamics[:3])
    return {
        "job": job,
        "states": states,
        "seconds": waits.sum(),
        "longest_wait": waits.max(),
        "peak_gb": used / 1e9,
        "times_the_model": used / model,
    }


def scaling(scale: float) -> Iterator[Record]:
    sizes = (100_000, 1_000_000) if scale == 1 else (50_000,)
    with multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as pool:
        for job in ("build", "solve", "rollout iteration"):
            pool.apply(footprint, (job, sizes[0]))  # Compiles what only large models use.
            yield from (pool.apply(footprint, (job, states)) for states in sizes)


def main() -> None:
    parts = {part.__name__: part for part in (scaling, sampling, learning, spreading, solving)}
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
