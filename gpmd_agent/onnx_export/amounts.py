"""Exports a policy for ``Quantities`` as an ONNX graph, which takes the limits as inputs."""

from gpmd_agent.onnx_export import networks
from gpmd_agent.onnx_export.amounts_check import check
from gpmd_agent.onnx_export.choices import MaskedChoices
from gpmd_agent.onnx_export.graph import OnnxGraph, Value
from gpmd_agent.onnx_export.inputs import from_space
from gpmd_agent.onnx_export.limits import PartLimits
from gpmd_agent.onnx_export.listed_amounts import best_listed
from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.problems.amounts import QuantityProblem
from gpmd_agent.qfunctions.amounts import AmountQ
from gpmd_envs.spaces.actions.masks import MASKS_METHOD
from gpmd_envs.spaces.layout import named_parts


def checked_model(policy: OraclePolicy) -> bytes:
    """Return the graph, which has an output for each ``Quantities`` and then each listed space."""
    problem = policy.problem
    assert isinstance(problem, QuantityProblem)
    actions = problem.spaces.actions
    spaces = named_parts(actions.space)
    graph = OnnxGraph()
    inputs, given = from_space(graph, problem.encoder)
    parts = [PartLimits(graph, x, spaces[x.key], problem.sums) for x in actions.amount_parts]
    choices = None
    if actions.choices:
        choices = MaskedChoices(graph, actions, required=MASKS_METHOD in problem.needs)
    if isinstance(policy.q, AmountQ):
        amounts, chosen = _decided(policy.q, inputs, parts, choices)
    else:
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


def _decided(
    q: AmountQ, inputs: Value, parts: list[PartLimits], choices: MaskedChoices | None
) -> tuple[list[Value], Value | None]:
    """From the network's ``inputs``, the amounts of each part and the ``choices.chosen``."""
    xi = networks.with_trend(q.model, inputs) + q.shift
    columns = range(len(q.shift))
    amounts = [each.action(xi.take(columns[each.part.columns])) for each in parts]
    return amounts, choices.chosen(xi.take(choices.columns)) if choices else None
