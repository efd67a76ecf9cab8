"""Regularizers: convex penalties h_s(p), hard bounds on p, and files that describe both.

Here p is the vector of action probabilities in state s. This package does not use the environment's
dynamics, and imports no other part of ``gpmd_agent`` except ``readers``.
"""

from gpmd_agent.regularizers.action_cost import ActionCost
from gpmd_agent.regularizers.avoid import Avoid
from gpmd_agent.regularizers.base import Regularizer
from gpmd_agent.regularizers.bounds import Bounds, Forbid
from gpmd_agent.regularizers.entropy import Entropy, Tsallis
from gpmd_agent.regularizers.kl import KL
from gpmd_agent.regularizers.log_barrier import LogBarrier
from gpmd_agent.regularizers.rules_file import Rules
from gpmd_agent.regularizers.text import parse

__all__ = [
    "KL",
    "ActionCost",
    "Avoid",
    "Bounds",
    "Entropy",
    "Forbid",
    "LogBarrier",
    "Regularizer",
    "Rules",
    "Tsallis",
    "parse",
]
