"""Converts a learner to plain data for saving, and restores a learner from such data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NoReturn

from gpmd_agent.actors.choosing import actor_of
from gpmd_agent.agent.baseline import ABSENT_BASELINE, Baseline
from gpmd_agent.agent.confirming import Confirmed
from gpmd_agent.agent.learner import Learner
from gpmd_agent.agent.settings import Settings
from gpmd_agent.algorithms.loop import Iterate
from gpmd_agent.certificates.certificate import (
    described_certificate,
    restored_certificate,
)
from gpmd_agent.evaluators.shared.base import Estimate, Estimator, Evaluator, Lagrangian
from gpmd_agent.oracle import Choice, OracleError
from gpmd_agent.policies.policy import Policy
from gpmd_agent.problems.budget import (
    Budget,
    checked_budgets,
    described_budgets,
    restored_budgets,
    tied_like,
)
from gpmd_agent.problems.saved import described_problem, restored_problem
from gpmd_agent.regularizers.base import Regularizer
from gpmd_agent.regularizers.saved import described_regularizer, restored_regularizer
from gpmd_agent.regularizers.tables import Absent
from gpmd_agent.runs.evaluation import Evaluation
from gpmd_agent.runs.step_counter import StepCounter
from gpmd_agent.sampling.base import Sampler
from gpmd_agent.sampling.resumable import Resumable
from gpmd_envs.numerics.arrays import State

# If a model has more transition outcomes than this, saving does not compute a certificate.
_QUICKLY_CERTIFIED = 2_000_000


@dataclass(frozen=True)
class UserCode:
    """The arguments of ``load`` that supply the user's code, which a saved file never holds."""

    regularizer: Regularizer | None
    evaluator: Evaluator | None
    budgets: Sequence[Budget] | None
    baseline: object = None

    @classmethod
    def checked(
        cls, regularizer: object, evaluator: object, budgets: object, baseline: object
    ) -> "UserCode":
        """Check the types of the arguments of ``load``.

        This must happen before the file is opened. A ``TypeError`` that is raised while the file is
        being restored would be reported as damage to the file.
        """
        if not isinstance(regularizer, Regularizer | None):
            raise TypeError(
                f"regularizer must be an instance such as Entropy(), or None; got {regularizer!r}"
            )
        if not isinstance(evaluator, Evaluator | None):
            raise TypeError(
                f"evaluator must be an instance such as Network(...), or None; got {evaluator!r}"
            )
        if baseline is not None:
            actor_of(baseline, None, "baseline")
        listed = None if budgets is None else checked_budgets(budgets)
        return cls(regularizer, evaluator, listed, baseline)


def described(learner: Learner) -> State:
    settings = learner.settings
    number, policy, dual, tau, eta, estimate = learner.iterate
    return {
        "settings": {
            **vars(settings),
            "regularizer": described_regularizer(settings.regularizer),
            "evaluator": _described_evaluator(settings.evaluator),
            "budgets": described_budgets(settings.budgets),
        },
        **described_problem(learner.problem),
        "estimator": learner.estimator.state(),
        "sampler": learner.sampler.state(),
        "constraints": learner.constraints.state(),
        "steps": learner.counter.steps,
        "origin": learner.origin,
        "history": learner.history,
        "keeps_baseline": learner.keeps_baseline,
        "baseline_until": learner.baseline_until,
        "rejected": learner.rejected and vars(learner.rejected),
        "carried_status": learner.carried_status,
        "unfinished": learner.unfinished,
        "confirmed": learner.confirmed and learner.confirmed.state(),
        "iterate": {
            "number": number,
            "choice": policy.choice._asdict(),
            "dual": dual.state(),
            "tau": tau,
            "eta": eta,
            "estimate": estimate
            and {**estimate._asdict(), "q": estimate.q.state(), "cost_runs": (), "slopes": None},
        },
        # With Q and the certificate saved, a loaded agent can report both without its environment.
        "q": learner.q().state(),
        "certificate": _certificate(learner),
    }


def restored(content: State, code: UserCode) -> Learner:
    """Rebuild a learner from a file's content, with no environment attached."""
    saved = content["settings"]
    evaluator = _restored_evaluator(dict(saved["evaluator"]), code.evaluator)
    regularizer = restored_regularizer(saved["regularizer"], code.regularizer)
    budgets = restored_budgets(saved["budgets"])
    if code.budgets is not None:
        if len(code.budgets) != len(budgets):
            raise ValueError(
                f"the agent has {len(budgets)} budget(s), but budgets= has {len(code.budgets)}; "
                "pass the same budgets that the agent was trained with"
            )
        budgets = tied_like(code.budgets, budgets)
    settings = replace(
        Settings(**saved), regularizer=regularizer, evaluator=evaluator, budgets=budgets
    )
    problem = restored_problem(content, settings.objective)
    counter = StepCounter(content["steps"])
    if problem.ready:
        estimator = evaluator.start(problem, counter, settings.seed)
    else:
        estimator = _DetachedEstimator(_DetachedSampler(problem, counter, settings.seed))
    estimator.restore(content["estimator"])
    estimator.sampler.restore(content["sampler"])
    learner = Learner(
        settings, estimator, _restored_iterate(content["iterate"], settings, estimator)
    )
    learner.history = content["history"]
    learner.last_confirmed = content["confirmed"] and Confirmed.restored(content["confirmed"])
    learner.carried_status = content["carried_status"]
    learner.rejected = content["rejected"] and Evaluation(**content["rejected"])
    learner.unfinished = content["unfinished"]
    learner.keeps_baseline = content["keeps_baseline"]
    learner.baseline_until = content["baseline_until"]
    if code.baseline is not None or learner.keeps_baseline:
        given = ABSENT_BASELINE if code.baseline is None else code.baseline
        learner.baseline = Baseline(given, problem.spaces)
    learner.origin = content["origin"]
    learner.constraints.restore(content["constraints"])
    learner.cached("q", lambda: estimator.zero_q.restored(content["q"]))
    if content["certificate"]:
        learner.cached("certificate", lambda: restored_certificate(content["certificate"]))
    return learner


def _restored_iterate(saved: State, settings: Settings, estimator: Estimator) -> Iterate:
    estimate = saved["estimate"]
    restored_q = estimator.zero_q.restored
    dual = settings.dual_type(estimator).restored(saved["dual"], estimator)
    estimate = estimate and Estimate(**{**estimate, "q": restored_q(estimate["q"])})
    policy = dual.policy(estimator.problem, settings.eps_opt, Choice(**saved["choice"]))
    return Iterate(saved["number"], policy, dual, saved["tau"], saved["eta"], estimate)


def _described_evaluator(evaluator: Evaluator) -> State:
    held = {
        x.name: getattr(evaluator, x.name)
        for x in fields(evaluator)
        if x.name not in evaluator._unsaved
    }
    held |= {k: _described_evaluator(x) for k, x in held.items() if isinstance(x, Evaluator)}
    code = [name for name, value in held.items() if callable(value)]
    return {"name": evaluator.name, **held, **dict.fromkeys(code), "code": code}


def _restored_evaluator(options: State, given: Evaluator | None) -> Evaluator:
    name = options.pop("name")
    if name not in Evaluator.by_name:
        raise ValueError(f"the agent uses the evaluator {name!r}; import its class before loading")
    if given is not None and given.name != name:
        raise ValueError(
            f"the agent's evaluator is {name!r}, but evaluator= is {given!r}; pass the same kind "
            "of evaluator that the agent was trained with"
        )
    kind = Evaluator.by_name[name]
    if isinstance(options.get("network"), dict):
        options["network"] = _restored_evaluator(dict(options["network"]), None)
    for setting in options.pop("code"):
        options[setting] = Absent(setting, f"evaluator={kind.__name__}({setting}=...)")
    return given or kind(
        **{key: value for key, value in options.items() if key not in kind._unsaved}
    )


class _Detached(Resumable):
    """Stands in for a sampler or an estimator that needs the model, and holds its saved state.

    The real object takes over that state once the environment, and so the model, is attached.
    """

    def state(self) -> State:
        return self._state

    def restore(self, state: State) -> None:
        self._state = state


class _DetachedSampler(_Detached, Sampler):
    pass


class _DetachedEstimator(_Detached, Estimator):
    def estimate(
        self, policy: Policy, tau: float, iteration: int, lagrangian: Lagrangian
    ) -> NoReturn:
        raise AssertionError("the environment is attached before learning")

    def default_eta(self, tau: float, precision: float) -> float:
        return math.nan


def _certificate(learner: Learner) -> State | None:
    """Return the certificate as plain data, or None if it is too slow or impossible to compute.

    A certificate must not delay a checkpoint, and the policy is worth saving without one.
    """
    # The saved agent will act by its baseline policy, since no gain over the baseline has been
    # shown yet. During ``learn``, however, the certificate describes the policy that is being
    # learned, so it would not apply to the saved agent.
    if learner.keeps_baseline and not learner.hands_out_baseline:
        return None
    model = learner.problem.model
    large = model and model.dynamics.targets.size > _QUICKLY_CERTIFIED
    if (large or not learner.problem.ready) and not learner.is_cached("certificate"):
        return None
    try:
        return described_certificate(learner.certificate())
    except OracleError:
        return None
