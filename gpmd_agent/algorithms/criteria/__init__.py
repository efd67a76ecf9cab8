"""Optimality criteria: discounted or total reward, a finite horizon, or the long-run average.

Each says how a policy is evaluated and certified. All of them drive the one loop.
"""
