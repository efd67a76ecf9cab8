"""Plays runs of a policy, sums their steps over time, and judges the sums.

``evaluate``, an agent's confirming runs, the search for a budget's multiplier and ``distill`` all
go through this package, so the same runs give the same figures everywhere.
"""
