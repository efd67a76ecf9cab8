"""Budgets, which make the problem a constrained MDP, and their Lagrange multipliers.

With a model, known or estimated, a linear program finds them. Without one, feedback from the
episodes does. Imports ``algorithms`` and the layers below it.
"""
