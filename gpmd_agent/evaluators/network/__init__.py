"""A neural network as the estimate of Q, for observations that no table could list.

This package imports ``shared``, and no other evaluator.
"""

from gpmd_agent.evaluators.network.evaluator import Network

__all__ = ["Network"]
