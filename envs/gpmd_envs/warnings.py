"""The classes of the warnings that both packages give, so that users can filter each kind.

A warning reports real uncertainty, or a choice that does not change the answer. Input that has two
readings with different answers raises an error instead.
"""


class GPMDWarning(UserWarning):
    """The base class of every warning that this library gives."""


class BaselineWarning(GPMDWarning):
    """The agent keeps to the baseline, or had to give it up, or a tree is worse than it."""


class BudgetWarning(GPMDWarning):
    """A policy is not shown to keep a budget, or leaves much of a binding budget unspent."""


class ConvergenceWarning(GPMDWarning):
    """Learning, solving or distilling stopped where a better policy may still exist."""


class DataWarning(GPMDWarning):
    """A log holds too little information about some of its states, actions or outcomes."""


class EnvironmentWarning(GPMDWarning):
    """An environment behaves in a way that changes how it is sampled."""


class EstimateWarning(GPMDWarning):
    """A reported value is less certain than it looks, or its interval says little."""


class ExportWarning(GPMDWarning):
    """An export or a saved file needs something from the program that uses it."""


class MethodWarning(GPMDWarning):
    """The library chose or changed a method, such as a network in place of a table."""


class ReadingWarning(GPMDWarning):
    """A file, a log or a model was read in a way that its author may want to check."""


class RuleWarning(GPMDWarning):
    """A rule has no effect, or keeping a rule changes how actions are chosen."""


class UnseenInputWarning(GPMDWarning):
    """A policy is asked about a state or a category that its log never showed."""
