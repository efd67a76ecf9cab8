"""How does GPMD compare with Stable-Baselines3 and Q-learning, in steps and in seconds?

Every method gets the same steps, discount, masks and seeds. Each baseline runs with its defaults
and with the winner of a small search on other seeds, and is credited with the better of its greedy
and its sampled policy. Needs the `sb3` extra, and `icu-sepsis` for that task.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from typing import Any

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np

from gpmd_agent import GPMD, solve
from gpmd_agent.regularizers import Bounds, Forbid, Regularizer
from gpmd_agent.sweep import Sweep, sweep_parser
from gpmd_envs import TabularEnv, TabularMDP

TASKS = {  # Each task's discount. Any other id gets --gamma.
    "FrozenLake-v1": 0.99,
    "FrozenLake8x8-v1": 0.99,
    "Taxi-v4": 0.99,
    "CliffWalking-v1": 0.99,
    "icu_sepsis:Sepsis/ICU-Sepsis-v2": 1.0,
    "gpmd/RandomMDP-v0": 0.9,
    "gpmd/ConstrainedMDP-v0": 0.9,
}
STEPS = 30_720  # Fifteen of PPO's default batches, so that it wastes none.
ROLLOUT_STEPS = 300_000_000  # The rollout evaluator restarts anywhere, and is shown apart.
TIME_LIMIT = 200  # For tasks that have none.
SEARCH_SEEDS = (1000, 1001)
_PPO: list[dict[str, Any]] = [
    {"n_envs": 8, "n_steps": 64, "batch_size": 128, "learning_rate": 1e-3, "ent_coef": 0.01},
    {"n_envs": 8, "n_steps": 32, "batch_size": 256, "learning_rate": 3e-3, "gae_lambda": 0.8},
    {"n_envs": 8, "n_steps": 128, "batch_size": 128, "learning_rate": 3e-3, "ent_coef": 0.05},
]
_DQN = {"n_envs": 4, "train_freq": 1, "target_update_interval": 250, "batch_size": 64}
SEARCH: dict[str, list[dict[str, Any]]] = {  # The first entry of each is its default.
    "PPO": [{}, *_PPO],
    "MaskablePPO": [{}, *_PPO],
    "PPO+penalty": [{"penalty": 1.0}, *({**_PPO[0], "penalty": w} for w in (0.3, 1.0, 3.0))],
    "A2C": [
        {},
        {"n_envs": 8, "learning_rate": 3e-3, "ent_coef": 0.01},
        {"n_envs": 8, "learning_rate": 1e-3, "ent_coef": 0.01, "normalize_advantage": True},
        {"n_envs": 4, "learning_rate": 3e-3, "ent_coef": 0.05, "n_steps": 16},
    ],
    "DQN": [
        {},
        {**_DQN, "learning_rate": 1e-3, "exploration_fraction": 0.3},
        {**_DQN, "learning_rate": 3e-4, "exploration_fraction": 0.6},
        {**_DQN, "learning_rate": 3e-3, "exploration_fraction": 0.3, "target_update_interval": 100},
    ],
    "Q-learning": [
        {},
        *(
            {"rate": rate, "epsilon": epsilon, "initial": initial}
            for rate, epsilon, initial in product((0.05, 0.2, 1.0), (0.1, 0.5), (0.0, 1.0))
        ),
    ],
}
OURS = ("GPMD replay", "GPMD trajectory", "GPMD rollout")

Record = dict[str, Any]
Policy = Callable[[Any, Any, bool], Any]  # (observations, masks, greedy) -> probabilities


class Arena(gym.Wrapper):
    """A task as every method meets it.

    Masks appear as ``action_masks()``. A method that cannot use them is still protected: a masked
    action is replaced by a random allowed one. ``penalty`` is charged per unit of ``info["cost"]``.
    """

    def __init__(self, task: str, penalty: float = 0.0) -> None:
        env = gym.make(task)
        self.limit = getattr(env.spec, "max_episode_steps", None) or TIME_LIMIT
        super().__init__(gym.wrappers.TimeLimit(env, self.limit))
        if not isinstance(env.action_space, gym.spaces.Discrete) or env.action_space.start:
            raise ValueError(f"the contest needs actions 0, 1, 2, ..., got {env.action_space}")
        self.penalty, self.actions = penalty, int(env.action_space.n)
        self.caps: Any = getattr(env.unwrapped, "caps", None)
        self.masked = bool({"action_mask", "admissible_actions"} & set(self.reset(seed=0)[1]))

    def action_masks(self) -> Any:
        return self.mask

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(**arguments)
        self._note(info)
        return observation, info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self.mask[action]:
            action = self.np_random.choice(np.flatnonzero(self.mask))
        observation, reward, terminated, truncated, info = self.env.step(int(action))
        self._note(info)
        charged = float(reward) - self.penalty * info.get("cost", 0.0)
        return observation, charged, terminated, truncated, info

    def mask_table(self, mdp: TabularMDP) -> Any:
        """Every state's mask, for exact scoring."""
        core: Any = self.unwrapped
        if hasattr(core, "action_mask"):
            return np.array([core.action_mask(s) for s in range(mdp.n_states)], bool)
        if hasattr(core, "dynamics"):
            listed = core.dynamics["admissible_actions"]
            return np.array([np.isin(range(self.actions), row) for row in listed])
        return mdp.available

    def _note(self, info: dict[str, Any]) -> None:
        self.mask = np.array(info.get("action_mask", np.ones(self.actions)), bool)
        if "admissible_actions" in info:
            self.mask = np.zeros(self.actions, bool)
            self.mask[info["admissible_actions"]] = True


class Judge:
    """Scores a policy exactly where the task has a table, and on 300 episodes where it has none."""

    def __init__(self, task: str) -> None:
        self.arena = Arena(task)
        self.mdp: TabularMDP | None = None
        core = self.arena.unwrapped
        if hasattr(type(core), "P") or hasattr(core, "P") or hasattr(core, "dynamics"):
            self.mdp = TabularMDP.from_env(task)
            self.masks = self.arena.mask_table(self.mdp)

    def score(self, policy: Policy, greedy: bool) -> Record:
        if self.mdp is None:
            return {
                "return": np.mean([self._play(policy, greedy, s) for s in range(300)]),
                "breach": 0.0,
            }
        table = np.asarray(policy(np.arange(self.mdp.n_states), self.masks, greedy), float)
        table = table / table.sum(axis=1, keepdims=True)
        replaced = np.where(self.masks, 0.0, table).sum(axis=1) / self.masks.sum(axis=1)
        table = self.masks * (table + replaced[:, None])
        breach = 0.0 if self.arena.caps is None else max(0.0, (table - self.arena.caps).max())
        return {"return": self.mdp.episode_return(table, self.arena.limit), "breach": breach}

    def yardstick(self, gamma: float) -> tuple[float, float]:
        """The returns of the uniform policy and of the optimal one within the masks and caps."""
        uniform = self.score(lambda _, masks, __: masks, False)["return"]
        if self.mdp is None:
            return uniform, np.nan
        rules = Forbid(~self.masks) + Bounds(
            upper=1.0 if self.arena.caps is None else self.arena.caps
        )
        return uniform, self.mdp.episode_return(
            solve(self.mdp, rules, gamma=gamma).policy, self.arena.limit
        )

    def _play(self, policy: Policy, greedy: bool, seed: int) -> float:
        (observation, _), total, over = self.arena.reset(seed=10**6 + seed), 0.0, False
        while not over:
            p = np.asarray(policy([observation], self.arena.mask[None], greedy)[0], float)
            action = self.arena.np_random.choice(len(p), p=p / p.sum())
            observation, reward, terminated, truncated, _ = self.arena.step(action)
            total, over = total + reward, terminated or truncated
        return total


def one_hot(scores: Any) -> Any:
    return np.eye(scores.shape[1])[scores.argmax(axis=1)]


# Each trainer calls `report(steps, policy)` at every mark.
Report = Callable[[int, Policy], None]


def train_gpmd(
    task: str, method: str, gamma: float, seed: int, marks: list[int], report: Report
) -> None:
    arena, evaluator = Arena(task), method.split()[1]
    env: gym.Env = arena
    rules: Regularizer = Bounds(upper=1.0 if arena.caps is None else arena.caps)
    if evaluator == "rollout":
        env = TabularEnv(mdp := TabularMDP.from_env(task))
        rules += Forbid(~arena.mask_table(mdp))
    agent = GPMD(env, rules, gamma=gamma, evaluator=evaluator, seed=seed)

    def policy(observations: Any, masks: Any, greedy: bool) -> Any:
        return agent.action_probabilities(list(observations), masks)

    for mark in marks:
        agent.learn(mark - agent.num_timesteps)
        report(mark, policy)


def train_q_learning(
    task: str,
    gamma: float,
    seed: int,
    marks: list[int],
    report: Report,
    rate: float = 0.1,
    epsilon: float = 0.1,
    initial: float = 0.0,
) -> None:
    env, rng = Arena(task), np.random.default_rng(seed)
    table: dict[Any, Any] = {}

    def row(observation: Any) -> Any:
        key = np.asarray(observation).tobytes()
        return table[key] if key in table else table.setdefault(key, np.full(env.actions, initial))

    def policy(observations: Any, masks: Any, greedy: bool) -> Any:
        q = np.where(masks, [row(observation) for observation in observations], -np.inf)
        best = q == q.max(axis=1, keepdims=True)
        best = best / best.sum(axis=1, keepdims=True)
        return best if greedy else (1 - epsilon) * best + epsilon * masks / masks.sum(1)[:, None]

    q = row(env.reset(seed=seed)[0])
    for step in range(1, marks[-1] + 1):
        explore = rng.random() < epsilon
        choices = np.flatnonzero(env.mask if explore else env.mask & (q == q[env.mask].max()))
        action = choices[int(rng.random() * len(choices))]
        observation, reward, terminated, truncated, _ = env.step(action)
        future = 0.0 if terminated else row(observation)[env.mask].max()
        q[action] += rate * (reward + gamma * future - q[action])
        q = row(env.reset()[0] if terminated or truncated else observation)
        if step in marks:
            report(step, policy)


def train_sb3(
    task: str,
    method: str,
    gamma: float,
    seed: int,
    marks: list[int],
    report: Report,
    n_envs: int = 1,
    penalty: float = 0.0,
    **options: Any,
) -> None:
    import sb3_contrib
    import stable_baselines3 as sb3
    import torch
    from stable_baselines3.common.vec_env import DummyVecEnv

    torch.set_num_threads(1)  # Fastest for networks this small, and it makes CPU time comparable.
    name = method.removesuffix("+penalty")
    algorithm = getattr(sb3_contrib if name == "MaskablePPO" else sb3, name)
    env = DummyVecEnv([lambda: Arena(task, penalty)] * n_envs)
    model = algorithm("MlpPolicy", env, gamma=gamma, seed=seed, device="cpu", **options)

    def policy(observations: Any, masks: Any, greedy: bool) -> Any:
        tensor, _ = model.policy.obs_to_tensor(np.asarray(observations))
        with torch.no_grad():
            if name == "DQN":
                best = one_hot(np.where(masks, model.q_net(tensor).numpy(), -np.inf))
                chance = 0.0 if greedy else model.exploration_final_eps
                return (1 - chance) * best + chance / best.shape[1]
            extra = [masks] if name == "MaskablePPO" else []
            p = model.policy.get_distribution(tensor, *extra).distribution.probs.numpy()
        return one_hot(np.where(masks, p, -1.0)) if greedy else p

    def on_step(_locals: Any, _globals: Any) -> bool:
        # One step past the mark, so that the update which the mark's batch pays for has been made.
        while len(due) > 1 and model.num_timesteps > due[0]:
            report(due.pop(0), policy)
        return model.num_timesteps <= marks[-1]

    due = list(marks)
    model.learn(marks[-1], on_step)
    for mark in due:
        report(mark, policy)


def learning_curve(
    task: str, method: str, options: Record, gamma: float, steps: int, seed: int, points: int
) -> list[Record]:
    """Train once. Seconds are CPU time of the training alone, after a warm-up."""
    warnings.simplefilter("ignore")
    marks = sorted(
        {steps * k // 120 for k in (1, 2, 4, 8, 16, 24, 40, 56, 80, 104, 120)[-points:]} - {0}
    )
    judge, curve, started = Judge(task), list[Record](), 0.0

    def train(marks: list[int], report: Report) -> None:
        if method in OURS:
            train_gpmd(task, method, gamma, seed, marks, report)
        elif method == "Q-learning":
            train_q_learning(task, gamma, seed, marks, report, **options)
        else:
            train_sb3(task, method, gamma, seed, marks, report, **options)

    def report(step: int, policy: Policy) -> None:
        nonlocal started
        seconds = time.process_time() - started
        for mode in ("sampled",) if method in OURS else ("sampled", "greedy"):
            score = judge.score(policy, mode == "greedy")
            curve.append({"steps": step, "seconds": seconds, "mode": mode, **score})
        started = time.process_time() - seconds

    train(
        [min(marks[0], max(64, steps // 1000))], lambda step, policy: None
    )  # Imports and compilation.
    started = time.process_time()
    train(marks, report)
    return curve


def methods_for(task: str, wanted: list[str]) -> Iterator[str]:
    judge = Judge(task)
    skipped = {
        "MaskablePPO": not judge.arena.masked,
        "PPO+penalty": "cost" not in judge.arena.step(0)[4],
        "GPMD rollout": judge.mdp is None,
    }
    return (method for method in wanted if not skipped.get(method))


def final_score(curves: list[list[Record]], mode: str) -> float:
    return float(
        np.mean([[r for r in curve if r["mode"] == mode][-1]["return"] for curve in curves])
    )


def contest(
    sweep: Sweep, tasks: dict[str, float], wanted: list[str], steps: int, seeds: int, search: bool
) -> list[Record]:
    """Search, then run. Returns one record for each run, mark and mode of scoring."""

    def run(task: str, method: str, options: Record, seed: int, points: int) -> Record:
        budget = ROLLOUT_STEPS * steps // STEPS if method == "GPMD rollout" else steps
        common = {"task": task, "method": method, "options": options, "gamma": tasks[task]}
        return {**common, "steps": budget, "seed": seed, "points": points}

    entrants = [(task, method) for task in tasks for method in methods_for(task, wanted)]
    entries = {(*entrant, "default"): SEARCH.get(entrant[1], [{}])[0] for entrant in entrants}
    searched = [entrant for entrant in entrants if search and entrant[1] in SEARCH]
    trials = [
        run(task, method, options, seed, 1)
        for task, method in searched
        for options, seed in product(SEARCH[method], SEARCH_SEEDS)
    ]
    results = iter(sweep.run(learning_curve, trials))
    for task, method in searched:
        tried = [[next(results) for _ in SEARCH_SEEDS] for _ in SEARCH[method]]
        scores = [
            max(final_score(curves, mode) for mode in ("sampled", "greedy")) for curves in tried
        ]
        entries[task, method, "tuned"] = SEARCH[method][int(np.argmax(scores))]

    keys = list(product(entries, range(seeds)))
    runs = [
        run(task, method, entries[task, method, kind], seed, 11)
        for (task, method, kind), seed in keys
    ]
    return [
        {
            "task": task,
            "method": method,
            "setting": kind,
            "options": str(each["options"]),
            "seed": seed,
            **point,
        }
        for ((task, method, kind), seed), each, curve in zip(
            keys, runs, sweep.run(learning_curve, runs), strict=True
        )
        for point in curve
    ]


def interval(values: Any) -> Any:
    """The mean over seeds (axis 0) and its 95% bootstrap interval, stacked."""
    draws = np.random.default_rng(0).integers(len(values), size=(2000, len(values)))
    return np.array(
        [values.mean(axis=0), *np.percentile(values[draws].mean(axis=1), [2.5, 97.5], axis=0)]
    )


def best_variants(rows: list[Record]) -> dict[tuple[str, str], Record]:
    """For each task and method, the setting and mode with the best final return, as arrays."""
    variants: dict[tuple[str, ...], dict[int, list[Record]]] = {}
    for row in rows:
        key = tuple(row[name] for name in ("task", "method", "setting", "mode"))
        variants.setdefault(key, {}).setdefault(row["seed"], []).append(row)
    best: dict[tuple[str, str], Record] = {}
    for (task, method, setting, mode), curves in variants.items():
        variant: Record = {
            name: np.array([[point[name] for point in curve] for curve in curves.values()])
            for name in ("steps", "seconds", "return", "breach")
        }
        variant |= {"setting": setting, "mode": mode, "final": variant["return"][:, -1].mean()}
        if (task, method) not in best or variant["final"] > best[task, method]["final"]:
            best[task, method] = variant
    return best


def summarized(task: str, method: str, variant: Record, uniform: float, optimal: float) -> Record:
    mean, low, high = interval(variant["return"][:, -1])
    arrived = variant["return"] >= uniform + 0.95 * (optimal - uniform)
    needed = {
        f"{cost}_to_95": np.median(np.where(arrived, variant[cost], np.inf).min(axis=1))
        for cost in ("steps", "seconds")
    }
    return {
        **{"task": task, "method": method, "setting": variant["setting"], "mode": variant["mode"]},
        **{"return": mean, "low": low, "high": high, "uniform": uniform, "optimal": optimal},
        **{"steps": variant["steps"][0, -1], "seconds": np.median(variant["seconds"][:, -1])},
        **{
            **needed,
            "largest_breach": variant["breach"].max().round(12),
            "final_breach": variant["breach"][:, -1].max().round(12),
        },
    }


def plot(
    best: dict[tuple[str, str], Record],
    yardsticks: dict[str, tuple[float, float]],
    cost: str,
    path: Path,
) -> None:
    columns = min(4, len(yardsticks) + 1)
    rows = len(yardsticks) // columns + 1
    figure, grid = plt.subplots(
        rows, columns, figsize=(3.5 * columns, 3 * rows), layout="constrained"
    )
    panels, lines = dict(zip(yardsticks, grid.flat, strict=False)), {}
    for (task, method), variant in best.items():
        if method != "GPMD rollout":
            x, (mean, low, high) = variant[cost].mean(axis=0), interval(variant["return"])
            colour = f"C{[*OURS[:2], *SEARCH].index(method)}"
            (lines[method],) = panels[task].plot(
                x, mean, color=colour, linewidth=2.2 if method in OURS else 1.2
            )
            panels[task].fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
    for task, (uniform, optimal) in yardsticks.items():
        lines["optimal"] = panels[task].axhline(optimal, color="0.3", linestyle="--", linewidth=1)
        lines["uniform"] = panels[task].axhline(uniform, color="0.3", linestyle=":", linewidth=1)
        panels[task].set(title=task.split("/")[-1], xscale="log", ylabel="episode return")
        if optimal > uniform:  # Returns far below the uniform policy's would flatten the rest.
            floor = uniform - 0.2 * (optimal - uniform)
            panels[task].set_ylim(floor, optimal + 0.07 * (optimal - uniform))
        panels[task].set_xlabel("CPU seconds" if cost == "seconds" else cost)
    for spare in grid.flat[len(yardsticks) :]:
        spare.axis("off")
    grid.flat[-1].legend(lines.values(), lines, loc="center", frameon=False)
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = sweep_parser(__doc__, "results/compare_sb3")
    parser.add_argument(
        "--tasks", nargs="+", metavar="ID", help="in place of the seven standard ones"
    )
    parser.add_argument(
        "--methods",
        nargs="+",
        choices=[*OURS, *SEARCH],
        default=[*OURS, *SEARCH],
        help="who takes part",
    )
    parser.add_argument("--steps", type=int, help=f"for each run; {STEPS:,} if not given")
    parser.add_argument(
        "--gamma", type=float, default=0.99, help="for tasks other than the standard ones"
    )
    args = parser.parse_args()
    sweep, seeds = Sweep(args.out, args.jobs, args.scheduler), 1 if args.quick else args.seeds
    tasks = {
        task: TASKS.get(task, args.gamma)
        for task in args.tasks or (["CliffWalking-v1"] if args.quick else TASKS)
    }
    steps = args.steps or (2048 if args.quick else STEPS)

    rows = contest(sweep, tasks, args.methods, steps, seeds, search=not args.quick)
    best, yardsticks = (
        best_variants(rows),
        {task: Judge(task).yardstick(gamma) for task, gamma in tasks.items()},
    )
    summary = [
        summarized(task, method, variant, *yardsticks[task])
        for (task, method), variant in best.items()
    ]
    sweep.write_settings({**vars(args), "tasks": tasks, "steps": steps, "search": SEARCH})
    sweep.write_table("curves.csv", rows)
    sweep.write_table("summary.csv", summary)
    for cost in ("steps", "seconds"):
        plot(best, yardsticks, cost, Path(args.out, f"return_by_{cost}.png"))
    for row in summary:
        print("{task:<32} {method:<16} {return:9.3f} in {seconds:.2f} s".format(**row))


if __name__ == "__main__":
    main()
