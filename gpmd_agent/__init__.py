"""Reinforcement learning under rules, by generalized policy mirror descent.

Importing the package registers the ``gpmd/...`` environments. Its names load on first use, so that
``gpmd --help`` does not wait for Numba.
"""

from typing import TYPE_CHECKING

from gpmd_envs.lazy import on_first_use

if TYPE_CHECKING:
    from gpmd_agent.agent import GPMD
    from gpmd_agent.algorithms.budgets import Budget
    from gpmd_agent.algorithms.certificate import Certificate
    from gpmd_agent.fitting import Fit, fit
    from gpmd_agent.solving import Solution, solve

__version__ = "0.1.0"
__all__ = ["GPMD", "Budget", "Certificate", "Fit", "Solution", "fit", "solve"]
_HOMES = {
    "GPMD": "agent",
    "Budget": "algorithms.budgets",
    "Certificate": "algorithms.certificate",
    "Fit": "fitting",
    "Solution": "solving",
    "fit": "fitting",
    "solve": "solving",
}
__getattr__ = on_first_use(__name__, _HOMES)
