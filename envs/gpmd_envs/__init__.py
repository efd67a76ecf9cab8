"""Finite Markov decision processes, and the Gymnasium environments built on them.

Importing the package registers the ``gpmd/...`` ids. The exported classes are imported on first
use, so a program that only needs the ids never imports Numba. Nothing here imports ``gpmd_agent``.
"""

from typing import TYPE_CHECKING

from gymnasium import register

from gpmd_envs.lazy import on_first_use

if TYPE_CHECKING:
    from gpmd_envs.mdp import TabularMDP
    from gpmd_envs.play.env import TabularEnv
    from gpmd_envs.simulation.simulator import Simulator
    from gpmd_envs.spaces.candidates import Candidates
    from gpmd_envs.spaces.quantities import Limit, Quantities

__all__ = ["Candidates", "Limit", "Quantities", "Simulator", "TabularEnv", "TabularMDP"]
__getattr__ = on_first_use(
    __name__,
    {
        "Candidates": "spaces.candidates",
        "Limit": "spaces.quantities",
        "Quantities": "spaces.quantities",
        "Simulator": "simulation.simulator",
        "TabularEnv": "play.env",
        "TabularMDP": "mdp",
    },
)

register("gpmd/RandomMDP-v0", "gpmd_envs.tasks.random_mdp:RandomMDP", max_episode_steps=200)
register(
    "gpmd/ConstrainedMDP-v0", "gpmd_envs.tasks.random_mdp:ConstrainedMDP", max_episode_steps=200
)
register("gpmd/RiverSwim-v0", "gpmd_envs.tasks.river_swim:RiverSwim", max_episode_steps=200)
register("gpmd/DeepSea-v0", "gpmd_envs.tasks.deep_sea:DeepSea", max_episode_steps=10_000)
register("gpmd/Inventory-v0", "gpmd_envs.tasks.inventory:Inventory", max_episode_steps=200)
register("gpmd/LostSales-v0", "gpmd_envs.tasks.lost_sales:LostSales", max_episode_steps=200)
register("gpmd/CrissCross-v0", "gpmd_envs.tasks.criss_cross:CrissCross", max_episode_steps=5000)
register("gpmd/Depot-v0", "gpmd_envs.tasks.depot:Depot", max_episode_steps=200)
