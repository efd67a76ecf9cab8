"""Decisions for a new list of rows, such as customers, within the budgets on that list."""
