"""Evaluation by rollouts in a simulator that can start anywhere: the paper's Algorithm 2.

This package imports ``shared``, and the ``Network`` evaluator, whose settings also describe the
rollouts' networks.
"""

from gpmd_agent.evaluators.rollout.evaluator import Rollout

__all__ = ["Rollout"]
