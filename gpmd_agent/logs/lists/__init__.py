"""Decisions for a new list of rows, which keep the budgets on that list itself."""
