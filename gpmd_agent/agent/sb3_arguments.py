"""Accepts ``GPMD("MlpPolicy", env, ...)``, and names the replacements for SB3's other arguments."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar

import gymnasium as gym

from gpmd_agent.evaluators.network.evaluator import Network, default_network
from gpmd_agent.policies.predictor import Predictor

_NETWORK = "evaluator=Network({}), for continuous observations"
_INSTEAD = {
    "learning_rate": _NETWORK.format("learning_rate=...")
    + "; eta is the step size of the policy update",
    "batch_size": _NETWORK.format("batch_size=..."),
    "buffer_size": _NETWORK.format("buffer_size=..."),
    "learning_starts": _NETWORK.format("warm_up=..."),
    "policy_kwargs": _NETWORK.format("features=module, hidden=[64, 64]"),
    "train_freq": _NETWORK.format("train_freq=..."),
    "gradient_steps": _NETWORK.format("gradient_steps=..."),
    "target_update_interval": _NETWORK.format("target_rate=..."),
    "exploration_final_eps": _NETWORK.format("exploration_final_eps=..."),
    "exploration_fraction": _NETWORK.format("exploration_steps=..."),
    "ent_coef": "the regularizer Entropy(), with tau as its weight",
    "device": "the CPU",
    **dict.fromkeys(
        ("clip_range", "clip_range_vf", "target_kl", "max_grad_norm"),
        "eta, which limits the size of each policy update",
    ),
    **dict.fromkeys(
        ("exploration_initial_eps", "use_sde", "sde_sample_freq"),
        "the evaluator's own exploration, which obeys the rules; Trajectory(exploration=...) sets "
        "an exploration rate",
    ),
    **dict.fromkeys(
        (
            "n_steps",
            "n_epochs",
            "gae_lambda",
            "vf_coef",
            "normalize_advantage",
            "replay_buffer_class",
            "rollout_buffer_class",
            "stats_window_size",
        ),
        "the defaults, since each evaluator sizes its own batches; see gpmd_agent.evaluators",
    ),
}
Init = TypeVar("Init", bound=Callable[..., None])


def takes_sb3_arguments(init: Init) -> Init:
    @wraps(init)
    def translated(self: Predictor, *args: Any, **kwargs: Any) -> None:
        policy = kwargs.pop("policy", None)
        if args and _is_policy(args[0]):
            policy = args[0]
            args = args[1:]
        if policy == "CnnPolicy":
            evaluator = kwargs.get("evaluator", "auto")
            if evaluator in ("auto", "network"):
                kwargs["evaluator"] = default_network(None, "cnn")
            elif not isinstance(evaluator, Network):
                raise ValueError(f"CnnPolicy needs the 'network' evaluator, not {evaluator!r}")
            elif evaluator.features is None:
                kwargs["evaluator"] = replace(evaluator, features="cnn")
        elif policy not in (None, "MlpPolicy", "MultiInputPolicy"):
            raise ValueError(f"GPMD has no {policy}; use {_NETWORK.format('features=module')}")
        if kwargs.get("device") in ("auto", "cpu"):
            del kwargs["device"]
        for name in kwargs.keys() & _INSTEAD.keys():
            raise TypeError(f"GPMD has no {name}; use {_INSTEAD[name]}")
        init(self, *args, **kwargs)

    return translated  # type: ignore[return-value]


def _is_policy(first: object) -> bool:
    name = first if isinstance(first, str) else getattr(first, "__name__", "")
    return name.endswith("Policy") and name not in gym.registry
