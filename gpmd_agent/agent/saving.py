"""A learner as plain data, and back again."""

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import NoReturn

from gpmd_agent.agent.learner import Learner
from gpmd_agent.agent.settings import Settings
from gpmd_agent.algorithms.keeping import Kept
from gpmd_agent.algorithms.loop import Iterate
from gpmd_agent.certificates.certificate import (
    described_certificate,
    restored_certificate,
)
from gpmd_agent.evaluators.shared.base import Estimate, Estimator, Evaluator
from gpmd_agent.evaluators.shared.meter import Meter
from gpmd_agent.oracle import Choice, OracleError
from gpmd_agent.problems.budget import Budget, checked_budgets
from gpmd_agent.regularizers.base import Regularizer
from gpmd_agent.regularizers.saved import described_regularizer, restored_regularizer
from gpmd_agent.regularizers.tables import Absent
from gpmd_envs.numerics.arrays import State

_QUICKLY_CERTIFIED = 2_000_000  # Outcomes.


def described(learner: Learner) -> State:
    settings, iterate = learner.settings, learner.iterate
    return {
        "settings": {
            **vars(settings),
            "regularizer": described_regularizer(settings.regularizer),
            "evaluator": _described_evaluator(settings.evaluator),
            "budgets": [(None if callable(x.cost) else x.cost, x.limit) for x in settings.budgets],
        },
        **learner.problem.state(),
        "estimator": learner.estimator.state(),
        "steps": learner.meter.steps,
        "kept": learner.kept and learner.kept._asdict(),
        "origin": learner.origin,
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
    }


def restored(
    content: State,
    own: Regularizer | None,
    given: Evaluator | None,
    budgets: Sequence[Budget] | None,
) -> Learner:
    """The learner without its environment. The arguments supply what is user code."""
    saved, parts = content["settings"], content["iterate"]
    evaluator = _restored_evaluator(dict(saved["evaluator"]), given)
    regularizer = restored_regularizer(saved["regularizer"], own)
    absent = Absent("a budget's cost", "budgets=[Budget(...)]")
    held = [
        Budget(absent if cost is None else cost, limit) for cost, limit in saved.get("budgets", ())
    ]
    if budgets is not None and len(budgets := checked_budgets(budgets)) != len(held):
        raise ValueError(f"the agent has {len(held)} budget(s), but budgets= has {len(budgets)}")
    settings = replace(
        Settings(**saved), regularizer=regularizer, evaluator=evaluator, budgets=budgets or held
    )
    problem = evaluator.reopen(content, settings.goal)
    start = evaluator.start if problem.ready else _Dormant
    estimator = start(problem, Meter(content["steps"]), settings.seed)
    estimator.restore(content["estimator"])
    iterate = Iterate(**parts)._replace(
        choice=Choice(**parts["choice"]),
        dual=settings.dual_type(**parts["dual"]),
        estimate=parts["estimate"] and Estimate(**parts["estimate"]),
    )
    learner = Learner(settings, estimator, iterate)
    learner.history, learner.origin = content["history"], content.get("origin", 0)
    if content.get("kept"):
        learner.kept = Kept(**content["kept"])
        estimator.toll = learner.kept.toll
    learner.cached("q", lambda: content["q"])
    if content["certificate"]:
        learner.cached("certificate", lambda: restored_certificate(content["certificate"]))
    return learner


def _described_evaluator(evaluator: Evaluator) -> State:
    held = {
        x.name: getattr(evaluator, x.name)
        for x in fields(evaluator)
        if x.name not in evaluator.unsaved
    }
    code = [name for name, value in held.items() if callable(value)]
    return {"name": evaluator.name, **held, **dict.fromkeys(code), "code": code}


def _restored_evaluator(options: State, given: Evaluator | None) -> Evaluator:
    if (name := options.pop("name")) not in Evaluator.by_name:
        raise ValueError(f"the agent uses the evaluator {name!r}; import its class before loading")
    if given is not None and getattr(given, "name", None) != name:
        raise ValueError(f"the agent's evaluator is {name!r}, but evaluator= is {given!r}")
    kind = Evaluator.by_name[name]
    for setting in options.pop("code", ()):
        options[setting] = Absent(setting, f"evaluator={kind.__name__}({setting}=...)")
    return given or kind(
        **{key: value for key, value in options.items() if key not in kind.unsaved}
    )


class _Dormant(Estimator):
    """Keeps an estimator's saved state until the environment is at hand."""

    def estimate(self, choice: Choice, tau: float, iteration: int) -> NoReturn:
        raise AssertionError("the environment is attached before learning")

    def eta(self, tau: float, precision: float) -> float:
        return math.nan

    def state(self) -> State:
        return self._saved

    def restore(self, state: State) -> None:
        self._saved = state


def _certificate(learner: Learner) -> State | None:
    """None where it would hold up a checkpoint, or fails: the policy is still worth saving."""
    model = learner.problem.model
    large = model and model.dynamics.targets.size > _QUICKLY_CERTIFIED
    if (large or not learner.problem.ready) and not learner.knows("certificate"):
        return None
    try:
        return described_certificate(learner.certificate())
    except OracleError:
        return None
