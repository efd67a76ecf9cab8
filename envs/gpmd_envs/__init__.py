"""Finite Markov decision processes, and the Gymnasium environments built on them.

Importing the package registers the ``gpmd/...`` ids. The rest loads on first use, which keeps
Numba out of programs that only need the ids.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gymnasium import register

if TYPE_CHECKING:
    from gpmd_envs.env import TabularEnv
    from gpmd_envs.mdp import TabularMDP

__all__ = ["TabularEnv", "TabularMDP"]
_HOMES = {"TabularEnv": "env", "TabularMDP": "mdp"}

register("gpmd/RandomMDP-v0", "gpmd_envs.tasks.random_mdp:RandomMDP", max_episode_steps=200)
register(
    "gpmd/ConstrainedMDP-v0", "gpmd_envs.tasks.random_mdp:ConstrainedMDP", max_episode_steps=200
)
register("gpmd/RiverSwim-v0", "gpmd_envs.tasks.river_swim:RiverSwim", max_episode_steps=200)
register("gpmd/DeepSea-v0", "gpmd_envs.tasks.deep_sea:DeepSea", max_episode_steps=10_000)
register("gpmd/Inventory-v0", "gpmd_envs.tasks.inventory:Inventory", max_episode_steps=200)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
