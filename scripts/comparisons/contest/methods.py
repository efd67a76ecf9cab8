"""The methods and their settings. Each trainer calls ``report(steps, policy)`` at every mark."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from gpmd_agent import GPMD
from gpmd_agent.regularizers import Bounds
from scripts.comparisons.contest.scoring import ContestEnv, Strategy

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

OURS = "GPMD"

Report = Callable[[int, Strategy], None]


def one_hot(scores: Any) -> Any:
    return np.eye(scores.shape[1])[scores.argmax(axis=1)]


def train_gpmd(task: str, gamma: float, seed: int, marks: list[int], report: Report) -> None:
    """Train GPMD with its default settings. It is given only the task's discount and caps."""
    env = ContestEnv(task)
    rules = None if env.caps is None else Bounds(upper=env.caps)
    agent = GPMD(env, rules, gamma=gamma, seed=seed)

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
    env = ContestEnv(task)
    rng = np.random.default_rng(seed)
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
    env = DummyVecEnv([lambda: ContestEnv(task, penalty)] * n_envs)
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
