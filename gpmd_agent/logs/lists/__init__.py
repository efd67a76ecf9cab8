"""Chooses actions for a batch of new states, such as customers, within the fit's budgets.

This package calls the batch a list, and calls each state in it a row.
"""
