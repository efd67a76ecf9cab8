"""Budgets, which make the problem a constrained MDP, and their Lagrange multipliers.

With a known or estimated model, a linear program finds the multipliers. Without a model, a feedback
controller adjusts them from the episodes' costs. This package imports ``algorithms`` and the layers
below it.
"""
