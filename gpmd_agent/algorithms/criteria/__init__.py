"""Optimality criteria: discounted or total reward, a finite horizon, or the long-run average.

Each criterion defines how a policy is evaluated and certified. All criteria use the mirror-descent
loop in ``algorithms.loop``.
"""
