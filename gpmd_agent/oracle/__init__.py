"""The oracle, which solves the maximization in a mirror-descent step to a proven accuracy.

This package imports ``regularizers``.
"""

from gpmd_agent.oracle.general import OracleError
from gpmd_agent.oracle.oracle import Choice, Oracle

__all__ = ["Choice", "Oracle", "OracleError"]
