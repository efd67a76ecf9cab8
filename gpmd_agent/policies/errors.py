"""The error for a policy that must not be used.

It has its own module, so that the command line can import it before any slow import.
"""


class BudgetError(ValueError):
    """A policy is over one of its budgets, so it does not predict and is not exported.

    The policy can still be saved and evaluated, and an agent can go on learning.
    """
