"""Reinforcement learning under rules, by generalized policy mirror descent.

Importing the package registers the ``gpmd/...`` environments. The package's public names are
imported on first use, so that ``gpmd --help`` does not wait for Numba to load.
"""

from typing import TYPE_CHECKING

from gpmd_envs.lazy import on_first_use
from gpmd_envs.warnings import (
    BaselineWarning,
    BudgetWarning,
    ConvergenceWarning,
    DataWarning,
    EnvironmentWarning,
    EstimateWarning,
    ExportWarning,
    GPMDWarning,
    MethodWarning,
    ReadingWarning,
    RuleWarning,
    UnseenInputWarning,
)

if TYPE_CHECKING:
    from gpmd_agent.agent.gpmd import GPMD
    from gpmd_agent.agent.loading import load
    from gpmd_agent.certificates.certificate import Certificate
    from gpmd_agent.logs.fitted import Fit
    from gpmd_agent.logs.fitting import fit
    from gpmd_agent.planning.solution import Solution
    from gpmd_agent.planning.solving import solve
    from gpmd_agent.policies.errors import BudgetError
    from gpmd_agent.problems.budget import Budget
    from gpmd_agent.regularizers.batched import batched
    from gpmd_agent.runs.evaluation import Evaluation
    from gpmd_agent.scoring.evaluating import evaluate
    from gpmd_agent.trees.distilling import distill
    from gpmd_agent.trees.tree import Tree
    from gpmd_agent.tuning.tuned import TunedRule
    from gpmd_agent.tuning.tuning import tune

__version__ = "0.3.0"
__all__ = [
    "GPMD",
    "BaselineWarning",
    "Budget",
    "BudgetError",
    "BudgetWarning",
    "Certificate",
    "ConvergenceWarning",
    "DataWarning",
    "EnvironmentWarning",
    "EstimateWarning",
    "Evaluation",
    "ExportWarning",
    "Fit",
    "GPMDWarning",
    "MethodWarning",
    "ReadingWarning",
    "RuleWarning",
    "Solution",
    "Tree",
    "TunedRule",
    "UnseenInputWarning",
    "batched",
    "distill",
    "evaluate",
    "fit",
    "load",
    "solve",
    "tune",
]
_HOMES = {
    "GPMD": "agent.gpmd",
    "Budget": "problems.budget",
    "BudgetError": "policies.errors",
    "Certificate": "certificates.certificate",
    "Evaluation": "runs.evaluation",
    "evaluate": "scoring.evaluating",
    "Fit": "logs.fitted",
    "Solution": "planning.solution",
    "Tree": "trees.tree",
    "TunedRule": "tuning.tuned",
    "batched": "regularizers.batched",
    "distill": "trees.distilling",
    "fit": "logs.fitting",
    "load": "agent.loading",
    "solve": "planning.solving",
    "tune": "tuning.tuning",
}
__getattr__ = on_first_use(__name__, _HOMES)
