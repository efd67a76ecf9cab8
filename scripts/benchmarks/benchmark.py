"""How fast is each job, beside the best of its peers in the same run and at the same accuracy?

Solvers take turns, so that a change in the machine's speed reaches them all. Times are the best of
several, after a first call that is shown apart. A row fails if the answers disagree.

Needs the `dev` extra. Run it on an idle machine.
"""

import multiprocessing
import os
import resource
import signal
import subprocess
import sys
import time
from argparse import ArgumentParser
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import gymnasium as gym
import numba
import numpy as np
from rich.console import Console
from rich.table import Table

from gpmd_agent import GPMD, solve
from gpmd_agent.evaluators import Rollout
from gpmd_agent.regularizers import Bounds, Entropy, Tsallis
from gpmd_agent.sweep import Sweep
from gpmd_envs import Simulator, TabularMDP
from gpmd_envs.models.model import table_simulator
from gpmd_envs.numerics.simulator import TableSimulator
from scripts.benchmarks.peers import (
    CAP,
    GAMMA,
    HORIZON,
    TAU,
    TOL,
    by_storm,
    convex_program,
    numpy_rollouts,
    peer_solvers,
)
from scripts.benchmarks.timing import Record, Timing, once, race, row
from scripts.problems import qvbs
from scripts.problems.hard_models import inventory, slippery_grid, tandem_queue

HARD_LIMIT = 20  # Seconds, after which a solver is stopped.
TOY_TEXT = ("FrozenLake-v1", "FrozenLake8x8-v1", "Taxi-v4", "CliffWalking-v1")


def step_loop(env: gym.Env, steps: int) -> None:
    env.reset(seed=0)
    for action in np.random.default_rng(0).integers(int(env.action_space.n), size=steps).tolist():  # type: ignore[attr-defined]
        _, _, terminated, truncated, _ = env.step(action)
        if terminated or truncated:
            env.reset()


def our_rollouts(simulator: TableSimulator, policy: Any, starts: Any) -> tuple[Any, int]:
    behaviour = simulator.behaviour(policy, np.zeros(len(policy)))
    return simulator.roll_out(behaviour, starts, GAMMA, HORIZON, 0, 0)


def sampling(scale: float) -> Iterator[Record]:
    """Seconds for each transition drawn. Only our time includes making the policy's tables."""
    loop_steps = int(20_000 * scale)
    methods = "inverse CDF", "merged alias tables"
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
                partial(our_rollouts, table_simulator(mdp), policy, starts),
                partial(step_loop, gym.make("FrozenLake8x8-v1"), loop_steps),
                *(partial(numpy_rollouts(mdp, policy, method), fewer) for method in methods),
                seconds=6 * scale,
            )
            job = f"sample {task}, {name} policy"
            returns, steps = ours.answer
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
        agent = ours.answer
        job = f"learn {task}"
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
        observation_space = gym.spaces.Discrete(20)
        action_space = gym.spaces.Discrete(3)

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
        return GPMD(Slow(), evaluator=Rollout(**workers), seed=0).learn(int(20_000 * scale)).policy

    with LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster:
        on_dask = partial(learn, scheduler=cluster.scheduler_address)
        one, *others = race(learn, partial(learn, jobs=2), on_dask, seconds=0)
    for name, two in zip(("joblib", "Dask"), others, strict=True):
        yield row(
            f"rollouts, two workers by {name}", "one", two, one, (two.answer == one.answer).all()
        )


def random_mdp(states: int, actions: int, successors: int = 20) -> Any:
    return gym.make(
        "gpmd/RandomMDP-v0", n_states=states, n_actions=actions, n_successors=successors
    ).unwrapped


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
        plain = final["plain"]
        peer = min(finalists, key=lambda name: final[name].seconds)
        value = mdp.initial @ mdp.values(np.eye(mdp.n_actions)[final[peer].answer], GAMMA)
        agree = abs(value - plain.answer.value) < 2 * TOL
        yield row(f"solve {size}", peer, plain, final[peer], agree)
        for name in regularizers:
            job = f"solve {size}, {name}"
            best = final[name].answer
            yield row(job, "our plain solve", final[name], plain, best.certificate.gap <= TOL)
            if mdp.n_states == small:
                theirs = once(partial(convex_program, mdp, name))
                agree = abs(theirs.answer / best.value - 1) < 1e-5
                yield row(job, "CVXPY, Clarabel", final[name], theirs, agree)


def hard_case(name: str, gamma: float, scale: float, solver: str) -> Timing:
    """Run in a process of its own, so that a solver which takes too long can be stopped."""
    side = 316 if scale == 1 else 20
    mdp = {"grid": slippery_grid, "tandem queue": tandem_queue, "inventory": inventory}[name](
        {"grid": min(side, 300), "tandem queue": side, "inventory": side**2 // 36}[name]
    )
    mdp.initial = np.eye(1, mdp.n_states, 0 if name == "grid" else mdp.n_states - 1)[0]
    if solver == "ours":
        tol = TOL * abs(solve(mdp, gamma=gamma, tol=1.0).value)
        return race(lambda: solve(mdp, gamma=gamma, tol=tol).value, seconds=0)[0]
    if solver == "Storm":
        job = by_storm(mdp, gamma)
    else:  # The others stop on an absolute gap, and the values are in the hundreds.
        job = peer_solvers(mdp, gamma, 500 * TOL)[solver]
        peer_solvers(slippery_grid(5), gamma, 1.0)[solver]()
    signal.alarm(HARD_LIMIT)
    timing = once(job)
    if solver == "Storm":
        return timing
    return timing._replace(
        answer=mdp.initial @ mdp.values(np.eye(mdp.n_actions)[timing.answer], gamma)
    )


def hard(scale: float) -> Iterator[Record]:
    """Seconds to a relative 1e-6, on models that mix slowly. Only Storm takes γ = 1."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["quantecon", "gpmd_agent.planning.solving"])

    def timed(*case: Any) -> Timing:
        with suppress(BrokenExecutor), ProcessPoolExecutor(1, context) as pool:
            return pool.submit(hard_case, *case).result()
        return Timing(HARD_LIMIT, None)

    for name, gamma in product(("grid", "tandem queue", "inventory"), (1.0, 0.9999)):
        peers = ["Storm", *["QuantEcon mpi, k=80", "mdpsolver mpi, gs, 20"] * (gamma < 1)]
        ours = timed(name, gamma, scale, "ours")
        times = {x: timed(name, gamma, scale, x) for x in peers}
        peer = min(times, key=lambda solver: times[solver].seconds)
        value = ours.answer
        theirs = times[peer]
        agree = None if theirs.answer is None else abs(theirs.answer / value - 1) < 1e-5
        yield row(
            f"solve {name}, gamma {gamma:g}",
            peer + " (stopped)" * (agree is None),
            ours,
            theirs,
            agree,
        )


def public(folder: Path | None, scale: float) -> Iterator[Record]:
    """Seconds to a relative 1e-6 beside Storm with soundness forced, for the solve alone.

    ``conversion`` has the seconds of ``from_storm``, which one who starts from Storm also pays.
    """
    import stormpy

    numba.set_num_threads(1)
    for file, constants, text in qvbs.PROBLEMS:
        if not folder or not (folder / file).exists():
            continue
        model, query = qvbs.built(folder / file, constants, text)
        converted = min(
            (once(partial(TabularMDP.from_storm, model, query)) for _ in range(2)),
            key=lambda timing: timing.seconds,
        )
        mdp = converted.answer
        sound = stormpy.environments.sound()
        check = partial(stormpy.model_checking, model, query, environment=sound)
        value = check(only_initial_states=True).get_value(model.initial_states[0])
        ours, theirs = race(
            partial(solve, mdp, gamma=1, tol=TOL * value),
            partial(check, only_initial_states=True),
            seconds=2 * scale,
        )
        gap = ours.answer.certificate.gap
        error = abs(abs(ours.answer.value) - value)
        agree = gap <= TOL * value and error <= 3 * TOL * value
        yield row(f"{file} {text.partition('=')[0]}", "Storm", ours, theirs, agree) | {
            "conversion": converted.seconds
        }


def first_run(scale: float) -> Iterator[Record]:
    """Seconds for a command with an empty cache of kernels, against its next run."""
    pump = Path(__file__).parents[2] / "examples" / "pump.csv"
    for arguments in (["solve", str(pump)], ["train", "Taxi-v4", "--seed", "0"])[
        : 2 if scale == 1 else 1
    ]:
        with TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "gpmd_agent", *arguments]
            settings = os.environ | {"NUMBA_CACHE_DIR": folder}
            job = partial(
                subprocess.run, command, cwd=folder, env=settings, capture_output=True, check=True
            )
            yield row(f"gpmd {arguments[0]}, first run", "its next run", once(job), once(job))


def workers(scale: float) -> Iterator[Record]:
    """Rollouts with a network, in a simulator that computes for 0.2 ms a step."""

    def step(states: Any, actions: Any, rng: np.random.Generator) -> tuple[Any, Any]:
        done = time.thread_time() + 2e-4 * len(states)  # However fast the core is just now.
        while time.thread_time() < done:
            pass
        return rng.random(states.shape), -np.abs(states[:, 0] - actions / 4)

    def trained(jobs: int, iterations: int) -> Any:
        spaces = gym.spaces.Box(0, 1, (2,)), gym.spaces.Discrete(5)
        env = Simulator(lambda n, rng: rng.random((n, 2)), step, *spaces)
        agent = GPMD(env, evaluator=Rollout(jobs=jobs), seed=0).learn(2e6, iterations=iterations)
        return agent.history[-1]["value"]

    trained(2, 1)  # Starts the workers.
    one, two = (once(partial(trained, jobs, max(2, int(12 * scale)))) for jobs in (1, 2))
    yield row("two workers", "one worker", two, one, one.answer == two.answer)


def footprint(job: str, states: int, actions: int = 5, successors: int = 20) -> Record:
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

    work(random_mdp(5000, 5))
    before = peak()
    heard = [time.perf_counter()]
    signal.signal(signal.SIGALRM, lambda *_: heard.append(time.perf_counter()))
    signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
    env = random_mdp(states, actions, successors)
    if job != "build":
        heard[:] = [time.perf_counter()]
    work(env)
    signal.setitimer(signal.ITIMER_REAL, 0)
    waits = np.diff([*heard, time.perf_counter()])
    used = peak() - before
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
        if scale == 1:
            yield pool.apply(footprint, ("solve", 10_000_000, 4, 5))


def main() -> None:
    parts: dict[str, Callable[[float], Iterator[Record]]] = {
        part.__name__: part
        for part in (scaling, sampling, learning, spreading, workers, solving, hard, first_run)
    }
    parser = ArgumentParser(description=__doc__)
    parser.add_argument(
        "--out", default="results/benchmark", metavar="DIR", help="folder for the results"
    )
    parser.add_argument(
        "--only",
        nargs="+",
        choices=[*parts, "public"],
        default=[*parts, "public"],
        help="the parts to run",
    )
    parser.add_argument(
        "--qvbs", type=Path, metavar="DIR", help="the PRISM files of qvbs.py, for the public part"
    )
    parser.add_argument("--quick", action="store_true", help="a small version, to try it out")
    args = parser.parse_args()
    parts["public"] = partial(public, args.qvbs)
    output = Sweep(args.out)
    disagreed = False
    output.write_settings(vars(args))
    for name in args.only:
        rows = list(parts[name](0.05 if args.quick else 1))
        if not rows:
            print(f"{name}: skipped, since --qvbs names no folder that has its files")
            continue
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
