"""The baselines for continuous observations, with RL Zoo 2.9's settings for each task."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym

_LANDER_DQN = {
    "steps": 100_000, "learning_rate": 6.3e-4, "batch_size": 128, "buffer_size": 50_000,
    "learning_starts": 0, "target_update_interval": 250, "train_freq": 4, "gradient_steps": -1,
    "exploration_fraction": 0.12, "exploration_final_eps": 0.1,
}  # fmt: skip
_LONG_PPO = {"steps": 1_000_000, "n_envs": 16, "n_epochs": 4, "gae_lambda": 0.98}
ZOO: dict[str, dict[str, dict[str, Any]]] = {
    "DQN": {
        "CartPole-v1": {
            "steps": 50_000, "learning_rate": 2.3e-3, "batch_size": 64, "buffer_size": 100_000,
            "learning_starts": 1000, "target_update_interval": 10, "train_freq": 256,
            "gradient_steps": 128, "exploration_fraction": 0.16, "exploration_final_eps": 0.04,
        },
        "MountainCar-v0": {
            "steps": 120_000, "learning_rate": 4e-3, "batch_size": 128, "buffer_size": 10_000,
            "learning_starts": 1000, "gamma": 0.98, "target_update_interval": 600, "train_freq": 16,
            "gradient_steps": 8, "exploration_fraction": 0.2, "exploration_final_eps": 0.07,
        },
        "Acrobot-v1": _LANDER_DQN,
        "LunarLander-v3": _LANDER_DQN,
        "Pendulum-v1": _LANDER_DQN,  # The Zoo has none: these, on seven torques.
    },
    "PPO": {
        "CartPole-v1": {
            "steps": 100_000, "n_envs": 8, "n_steps": 32, "batch_size": 256, "gae_lambda": 0.8,
            "gamma": 0.98, "n_epochs": 20, "learning_rate": lambda left: 1e-3 * left,
            "clip_range": lambda left: 0.2 * left,
        },
        "MountainCar-v0": {**_LONG_PPO, "normalize": True, "n_steps": 16},
        "Acrobot-v1": {**_LONG_PPO, "normalize": True, "n_steps": 256, "gae_lambda": 0.94},
        "LunarLander-v3": {**_LONG_PPO, "n_steps": 1024, "gamma": 0.999, "ent_coef": 0.01},
        "Pendulum-v1": {
            "steps": 100_000, "n_envs": 4, "n_steps": 1024, "gamma": 0.9, "learning_rate": 1e-3,
            "use_sde": True, "sde_sample_freq": 4,
        },
    },
}  # fmt: skip

Act = Callable[[Any, Any], Any]  # (observations, masks or None) -> actions
Report = Callable[[int, Act], bool]  # Called at each mark. False ends the run.


def train_baseline(
    method: str,
    task: str,
    make: Callable[[], gym.Env],
    seed: int,
    mark: int,
    report: Report,
    tuned: bool,
) -> None:
    """Train with RL Zoo's settings if ``tuned`` is true, and otherwise with SB3's defaults.

    Both get the Zoo's number of steps. ``report`` is called at every twentieth of those steps, and
    at every fifth of ``mark`` steps.
    """
    import sb3_contrib
    import stable_baselines3 as sb3
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    options = dict(ZOO[method.removeprefix("Maskable")][task])
    masked = method == "MaskablePPO"
    steps = options.pop("steps")
    options = options if tuned else {}
    normalize = options.pop("normalize", False)
    env = DummyVecEnv([make] * options.pop("n_envs", 1))
    env = VecNormalize(env) if normalize else env
    if tuned and method == "DQN":
        options["policy_kwargs"] = {"net_arch": [256, 256]}
    algorithm = getattr(sb3_contrib if masked else sb3, method)
    model = algorithm("MlpPolicy", env, seed=seed, device="cpu", **options)
    due = sorted({*range(mark, 0, -mark // 5), *range(steps // 20, steps + 1, steps // 20)})

    def act(observations: Any, masks: Any) -> Any:
        seen = env.normalize_obs(observations) if normalize else observations
        extra = {"action_masks": masks} if masked else {}
        return model.predict(seen, deterministic=True, **extra)[0]

    def on_step(_locals: Any, _globals: Any) -> bool:
        if due and model.num_timesteps > due[0] and not report(due.pop(0), act):
            due.clear()
        return bool(due)

    model.learn(steps, on_step)
    for last in due:
        report(last, act)
