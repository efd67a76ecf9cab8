"""The classes of the warnings that ``gpmd_agent`` and ``gpmd_envs`` give, for use in filters.

A warning reports real uncertainty, or a choice that does not change the answer. If an input can be
interpreted in two ways that give different answers, an error is raised instead.
"""


class GPMDWarning(UserWarning):
    """The base class of every warning that this library gives."""


class BaselineWarning(GPMDWarning):
    """A policy may be no better than the user's baseline policy, or the baseline was abandoned.

    This warning is given if the agent still acts as the baseline does, if the agent had to abandon
    the baseline, or if a distilled decision tree may be worse than the baseline.
    """


class BudgetWarning(GPMDWarning):
    """A policy may exceed a cost budget, or leaves much of a binding budget unspent."""


class ConvergenceWarning(GPMDWarning):
    """Learning, solving or distilling stopped where a better policy may still exist."""


class DataWarning(GPMDWarning):
    """A log holds too little information about some of its states, actions or outcomes."""


class EnvironmentWarning(GPMDWarning):
    """An environment behaves in a way that changes how it is sampled."""


class EstimateWarning(GPMDWarning):
    """A reported value is less certain than it looks, or its confidence interval says little."""


class ExportWarning(GPMDWarning):
    """An exported or saved policy works correctly only if its user takes an extra step.

    For example, a column of the log must be cleaned before the exported code can read it.
    """


class MethodWarning(GPMDWarning):
    """The library chose or changed a method, such as a network in place of a table."""


class ReadingWarning(GPMDWarning):
    """A file, a log or a model was read in a way that its author may want to check."""


class RuleWarning(GPMDWarning):
    """A rule has no effect, or satisfying a rule changes how actions are chosen."""


class UnseenInputWarning(GPMDWarning):
    """A policy is asked about a state or a category that never occurs in its training log."""
