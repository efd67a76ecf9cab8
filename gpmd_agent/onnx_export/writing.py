"""Implements ``export`` for every kind of policy except a tree."""

from importlib.util import find_spec
from pathlib import Path

from gpmd_agent.policies.policy import OraclePolicy, Policy
from gpmd_agent.problems.amounts import QuantityProblem
from gpmd_agent.readers.states import Columns
from gpmd_envs.files.writing import PathLike, replacing


def export_network(policy: Policy, path: PathLike, rows: Columns | None = None) -> None:
    """Write the policy to ``path`` as an ONNX graph.

    For a policy that was fitted on a log, ``rows`` may hold some of that log's rows. They are used
    to check that the graph can read the log's cells.
    """
    suffix = Path(path).suffix.lower()
    if suffix in (".py", ".sql", ".png", ".svg"):
        raise ValueError(
            f"the format {suffix} is for a tree; export the result of distill(policy, source) "
            "instead"
        )
    if suffix != ".onnx":
        raise ValueError(
            f"a network is exported to a file that ends in .onnx, got {suffix or path}"
        )
    if not isinstance(policy, OraclePolicy):
        raise ValueError(
            ".onnx is for a network, and this policy is a table; export the result of "
            "distill(policy, source) to .py or .sql instead"
        )
    if not find_spec("onnx"):
        raise ImportError("export to ONNX needs onnx: pip install 'gpmd-agent[onnx]'")
    from gpmd_agent.onnx_export import amounts, policies

    if isinstance(policy.problem, QuantityProblem):
        content = amounts.checked_model(policy)
    else:
        content = policies.checked_model(policy, rows)
    with replacing(path) as file:
        file.write(content)
