"""A learner as plain data, and back again."""

from dataclasses import asdict, replace
from typing import Any, NoReturn

from gpmd_agent.algorithms.certificate import Certificate
from gpmd_agent.algorithms.loop import Iterate
from gpmd_agent.evaluators.base import Estimate, Evaluator
from gpmd_agent.learner import Learner
from gpmd_agent.oracle import Choice, OracleError
from gpmd_agent.problem import OnlineProblem, Problem, normal_form
from gpmd_agent.regularizers.base import BuiltIn, Regularizer, Sum
from gpmd_agent.settings import Settings
from gpmd_envs.arrays import Floats, Ints
from gpmd_envs.lanes import spaces_of
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.spaces import build_space, describe_space

_QUICKLY_CERTIFIED = 2_000_000  # Outcomes.


def described(learner: Learner) -> dict[str, Any]:
    settings, problem, iterate = learner.settings, learner.problem, learner.iterate
    content = {
        "settings": {
            **vars(settings),
            "regularizer": _described_regularizer(settings.regularizer),
            "evaluator": {"name": settings.evaluator.name, **asdict(settings.evaluator)},
        },
        "spaces": [
            describe_space(index.space) for index in (learner.observations, learner.actions)
        ],
        "labels": learner.labels,
        "steps": learner.meter.steps,
        "history": learner.history,
        "iterate": {
            **iterate._asdict(),
            "choice": iterate.choice._asdict(),
            "dual": vars(iterate.dual),
            "estimate": iterate.estimate and iterate.estimate._asdict(),
        },
        # These two let a loaded agent answer without its environment.
        "q": learner.q(),
        "certificate": _certificate(learner),
        **learner.dormant,
    }
    if learner.estimator:
        content["estimator"] = learner.estimator.state()
    if isinstance(problem, OnlineProblem):
        return {**content, "states": list(problem.rows), "masks": problem.masks}
    if learner.mdp:
        content["fingerprint"] = learner.mdp.fingerprint
    return {**content, "available": problem.available, "terminal": problem.terminal}


def restored(content: dict[str, Any], own: Regularizer | None) -> Learner:
    """The learner without its environment. ``own`` supplies the regularizers that are user code."""
    saved = content["settings"]
    options = dict(saved["evaluator"])
    if (name := options.pop("name")) not in Evaluator.by_name:
        raise ValueError(f"the agent uses the evaluator {name!r}; import its class before loading")
    regularizer = _restored_regularizer(saved["regularizer"], own)
    settings = replace(
        Settings(**saved), regularizer=regularizer, evaluator=Evaluator.by_name[name](**options)
    )
    learner = Learner(
        settings, [build_space(space) for space in content["spaces"]], content["labels"]
    )
    if settings.evaluator.needs_model:
        terms, axes = normal_form(regularizer, learner.axes), learner.axes
        learner.problem = Problem(
            terms, axes, settings.gamma, content["available"], content["terminal"]
        )
        learner.dormant = {key: content[key] for key in ("estimator", "fingerprint")}
    else:
        learner.pose_online()
        assert isinstance(learner.problem, OnlineProblem) and learner.estimator
        for key, mask in zip(content["states"], content["masks"], strict=True):
            learner.problem.meet(key, mask)
        learner.estimator.restore(content["estimator"])
    learner.meter.steps, learner.history = content["steps"], content["history"]
    iterate = Iterate(**content["iterate"])
    parts = content["iterate"]
    learner.iterate = iterate._replace(
        choice=Choice(**parts["choice"]),
        dual=learner.dual_type(**parts["dual"]),
        estimate=parts["estimate"] and Estimate(**parts["estimate"]),
    )
    learner.cached("q", lambda: content["q"])
    if content["certificate"]:
        learner.cached("certificate", lambda: Certificate(**content["certificate"]))
    return learner


def attach(learner: Learner, env: Any) -> None:
    """Check that a loaded learner belongs to ``env``, and give its estimator the model."""
    for space, index in zip(spaces_of(env), (learner.observations, learner.actions), strict=True):
        if build_space(describe_space(space)) != build_space(describe_space(index.space)):
            raise ValueError(
                f"the agent's {index.role} space is {index.space}, but the environment's is {space}"
            )
    if learner.dormant:
        mdp = TabularMDP.from_env(env)
        if mdp.fingerprint != learner.dormant["fingerprint"]:
            raise ValueError(
                "the environment's model is not the one that the agent was trained on; "
                "make it with "
                "the same arguments, or load the agent without an environment just to predict"
            )
        learner.pose_with_model(mdp)
        assert learner.estimator
        learner.estimator.restore(learner.dormant["estimator"])
        learner.dormant = {}


def _certificate(learner: Learner) -> dict[str, Any] | None:
    """None where it would hold up a checkpoint, or fails: the policy is still worth saving."""
    large = learner.mdp and learner.mdp.dynamics.targets.size > _QUICKLY_CERTIFIED
    if (large or learner.estimator is None) and not learner.knows("certificate"):
        return None
    try:
        return vars(learner.certificate())
    except OracleError:
        return None


class _Absent(Regularizer):
    """Stands for a user's regularizer, whose code no file holds. Predicting does not need it."""

    def __init__(self, name: str) -> None:
        self.name = name

    def value(self, p: Floats, states: Ints) -> NoReturn:
        raise ValueError(
            f"this agent uses your own regularizer {self.name}; to go on learning, load it with "
            f"GPMD.load(path, env, regularizer={self.name}(...))"
        )

    subgradient = value

    def __repr__(self) -> str:
        return f"{self.name}()"


def _class_name(part: Regularizer) -> str:
    return part.name if isinstance(part, _Absent) else type(part).__name__


def _described_regularizer(regularizer: Regularizer | None) -> list[dict[str, Any]]:
    def entry(part: Regularizer) -> dict[str, Any]:
        if isinstance(part, BuiltIn) and type(part) in BuiltIn.by_name.values():
            return {"name": type(part).__name__, "arguments": part.arguments}
        return {"name": _class_name(part), "arguments": None}

    return [{"weight": w, **entry(part)} for w, part in (regularizer.parts if regularizer else ())]


def _restored_regularizer(
    entries: list[dict[str, Any]], own: Regularizer | None
) -> Regularizer | None:
    supplied = (
        [
            part
            for (_, part), entry in zip(own.parts, _described_regularizer(own), strict=True)
            if entry["arguments"] is None
        ]
        if own
        else []
    )
    wanted = [entry["name"] for entry in entries if entry["arguments"] is None]
    if own and wanted != (names := list(map(_class_name, supplied))):
        raise ValueError(f"the agent's own regularizers are {wanted}, but regularizer= has {names}")
    users = iter(supplied or map(_Absent, wanted))
    parts = tuple(
        (
            e["weight"],
            next(users) if e["arguments"] is None else BuiltIn.by_name[e["name"]](**e["arguments"]),
        )
        for e in entries
    )
    if len(parts) == 1 and parts[0][0] == 1:
        return parts[0][1]
    return Sum(parts) if parts else None
