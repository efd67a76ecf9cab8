"""Exports a policy for ``Quantities`` as an ONNX graph, which takes the limits as inputs."""

from gpmd_agent.onnx_export.amounts_check import check
from gpmd_agent.onnx_export.choices import MaskedChoices
from gpmd_agent.onnx_export.graph import OnnxGraph
from gpmd_agent.onnx_export.inputs import from_space
from gpmd_agent.onnx_export.limits import PartLimits
from gpmd_agent.onnx_export.listed_amounts import best_listed
from gpmd_agent.onnx_export.xi import XiGraph
from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.problems.amounts import QuantityProblem
from gpmd_agent.qfunctions.amounts import AmountQ
from gpmd_envs.spaces.actions.masks import MASKS_METHOD
from gpmd_envs.spaces.layout import named_parts


def checked_model(policy: OraclePolicy) -> bytes:
    """Return the policy's serialized ONNX model, after checking it against the policy.

    The model has an output for each ``Quantities`` in the action space. These are followed by an
    output for each discrete part of the action space, such as a ``Discrete``.
    """
    problem = policy.problem
    assert isinstance(problem, QuantityProblem)
    actions = problem.spaces.actions
    spaces = named_parts(actions.space)
    graph = OnnxGraph()
    xi = XiGraph(graph, policy.q) if isinstance(policy.q, AmountQ) else None
    inputs, given = (None, xi.given) if xi else from_space(graph, problem.encoder)
    parts = [PartLimits(graph, x, spaces[x.key], problem.sums) for x in actions.amount_parts]
    choices = None
    if actions.choices:
        choices = MaskedChoices(graph, actions, required=MASKS_METHOD in problem.needs)
    if xi:
        chosen = choices.chosen(xi.choice_scores()) if choices else None
        points = xi.points(choices.one_hot(chosen) if choices and chosen else None)
        amounts = list(map(PartLimits.action, parts, points))
    else:
        assert inputs is not None
        amounts, chosen = [best_listed(policy, inputs, parts[0])], None
    outputs = list(map(PartLimits.output, parts, amounts))
    described = [each.described() for each in parts]
    if choices and chosen:
        outputs += choices.outputs(chosen)
        described += choices.described()
    metadata = {"outputs": {x.name: y for x, y in zip(outputs, described, strict=True)}}
    sums = {"sums": described[0]["sums"]} if None in spaces else {}
    model = graph.model_of(outputs, sums | metadata)
    check(model, policy, given, parts, choices)
    return model.SerializeToString()
