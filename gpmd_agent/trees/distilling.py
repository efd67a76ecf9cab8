"""``distill`` finds a small decision tree that earns nearly the return of a given policy.

The given policy is called the teacher.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any
from warnings import warn

import gymnasium as gym

from gpmd_agent.actors.base import Actor
from gpmd_agent.actors.choosing import actor_of
from gpmd_agent.logs.choosing import is_regression
from gpmd_agent.logs.fitted import Fit
from gpmd_agent.logs.reading import LogReading
from gpmd_agent.logs.recognizing import LogMark, mark_in
from gpmd_agent.policies.found import FoundPolicy
from gpmd_agent.policies.predictor import Predictor
from gpmd_agent.problems.budget import Budget, checked_budgets, lacks_its_function, tied, tied_like
from gpmd_agent.problems.criterion import Criterion
from gpmd_agent.problems.matching import Matching
from gpmd_agent.readers.label_index import LabelIndex
from gpmd_agent.runs.evaluation import Evaluation
from gpmd_agent.runs.judging import budget_doubts, with_status
from gpmd_agent.runs.wording import estimate_in_words
from gpmd_agent.scoring.evaluating import duration_in, open_source
from gpmd_agent.scoring.logged import LogSource
from gpmd_agent.scoring.played import PlayedSource
from gpmd_agent.scoring.sources import ModelSource, Source
from gpmd_agent.trees.actors import TreeActor
from gpmd_agent.trees.nodes import Node, tests_of
from gpmd_agent.trees.on_decisions import DecisionSearch
from gpmd_agent.trees.search import Search
from gpmd_agent.trees.teachers import domain_of
from gpmd_agent.trees.tree import Tree
from gpmd_agent.trees.trials import Trials
from gpmd_envs.checks import checked_number, require_count
from gpmd_envs.files.formats import is_file
from gpmd_envs.files.writing import label_text
from gpmd_envs.numerics.compiled import one_blas_thread
from gpmd_envs.play.adapters import is_vector
from gpmd_envs.play.durations import DurationArgument
from gpmd_envs.simulation.memory import with_memory
from gpmd_envs.simulation.simulator import is_simulator
from gpmd_envs.spaces.actions.base import Use
from gpmd_envs.warnings import BaselineWarning, BudgetWarning, ConvergenceWarning

# The default number of steps that the search samples in an ordinary environment.
_STEPS = 1_000_000
# The default number of steps that the search samples in a ``Simulator``, where steps are cheaper.
_BATCHED_STEPS = 30_000_000
# If the teacher's episodes last this many steps with no time limit, the default criterion is the
# long-run average reward.
_ENDLESS = 2000
# A tree that clearly loses more than this share of the teacher's value gets a warning.
_COSTLY = 0.1
# This offset is added to the seed of the final evaluation, so that the final evaluation does not
# reuse the random numbers of the search.
_FRESH_SEEDS = 1000


def distill(
    policy: Predictor,
    source: object,
    *,
    baseline: object = None,
    leaves: int = 16,
    scorecard: int = 0,
    gamma: float | None = None,
    average: bool | None = None,
    duration: DurationArgument = None,
    budgets: Sequence[Budget] | None = None,
    names: Sequence[str] | None = None,
    action_names: Sequence[str] | Mapping[Any, str] | None = None,
    total_timesteps: float | None = None,
    episodes: int | None = None,
    seed: int = 0,
    **reading: Any,
) -> Tree:
    """Find a small decision tree for ``policy``, chosen by the return that it earns in ``source``.

    Args:
        policy: The teacher, which is an agent, a solution or a fit.
        source: Where candidate trees are evaluated. As for ``evaluate``, this is a model, an
            environment, a ``Simulator`` or a log. It cannot be a vector environment.
        baseline: The policy that you use today, in any form that ``evaluate`` takes. The tree's
            ``evaluation`` then has its gain over this policy, and a warning says if the tree is
            worse.
        leaves: The largest number of leaves that the tree may have.
        scorecard: The largest number of conditions in a scorecard, or 0 for no scorecard. Each
            condition that holds adds whole points, and the tree may test their sum like any other
            column. This suits a decision to which many columns each contribute a little.
        gamma: The discount of the return. If neither ``gamma`` nor ``average`` is given, the
            teacher's criterion is used when the source is a model, when a budget has no ``per``, or
            when the teacher maximizes the long-run average. Otherwise the default is an episode's
            undiscounted return, or the long-run average if episodes do not end.
        average: Whether to choose the tree by its long-run average reward per step.
        duration: The key of ``info`` that holds a step's length in time, as for ``evaluate``. By
            default it is the teacher's key. False counts all steps equally.
        budgets: The budgets that the tree should keep. By default they are the teacher's budgets.
        names: A name for each entry of the observation, in order. By default the names come from
            the log's headings, the states' labels or the observation space.
        action_names: A name for each action in order, or a mapping from some actions to their
            names. The names appear in the printed tree, in figures and in exports. ``predict``
            still returns the action itself.
        total_timesteps: The number of steps that the search samples. The default is one million in
            an environment, and 30 million in a ``Simulator``.
        episodes: The number of episodes in the final evaluation, as for ``evaluate``.
        seed: The random seed of the search and of the final evaluation.
        **reading: The arguments of ``evaluate`` that say how to read a log, such as ``columns``. By
            default a log is read in the same way as the log that the teacher was fitted on.

    Returns:
        The tree. Its ``evaluation`` has its value, its costs, and its gain over the baseline or
        else over the teacher.

    Raises:
        TypeError: If ``policy`` is not an agent, a solution or a fit, if ``source`` is a vector
            environment or no source at all, or if a keyword argument is unknown.
        BudgetError: If the teacher is over one of its budgets.
        ValueError: If an argument is invalid, or if the teacher cannot be distilled. That applies
            to a teacher that learned under ``VecNormalize``, has a horizon, or has ``Quantities``,
            ``Candidates`` or actions by component. A teacher with a memory needs an environment as
            its source.

    Examples:
        Turn the optimal policy for RiverSwim into a tree with at most two leaves:

        >>> from gpmd_agent import distill, solve
        >>> plan = solve("gpmd/RiverSwim-v0", gamma=0.5)
        >>> tree = distill(plan, "gpmd/RiverSwim-v0", leaves=2, total_timesteps=5000)
        >>> low, high = tree.evaluation.gain_interval  # The tree's gain over the plan.
    """
    if isinstance(policy, FoundPolicy):
        policy._require_budgets()
    if not isinstance(policy, Predictor) or isinstance(policy, Tree):
        shown = type(policy).__name__ if isinstance(policy, FoundPolicy) else f"{policy!r:.80}"
        raise TypeError(f"distill takes an agent, a solution or a fit, got {shown}")
    if policy._normalizers is not None:
        raise ValueError(
            "this agent learned under VecNormalize, so a tree would test normalized observations; "
            "train it without VecNormalize, since a network scales its own inputs"
        )
    teacher = actor_of(policy)
    other = None if baseline is None else actor_of(baseline, None, "baseline")
    policy._policy_at(teacher.horizon and 0).problem.spaces.actions.require(Use.TREE)
    # A teacher with a memory observes a window of its last few steps. The environment is wrapped so
    # that the tree observes the same windows.
    without_memory = None
    if teacher.memory:
        source = gym.make(source) if isinstance(source, str) and not is_file(source) else source
        if not hasattr(source, "step"):
            raise ValueError(
                "a policy's memory cannot be kept in a model or a log; distill it in an environment"
            )
        source, without_memory = with_memory(source, teacher.memory), source
    if teacher.horizon:
        raise ValueError(
            "a finite-horizon plan that depends on the step cannot be distilled into one tree; "
            "solve without a horizon"
        )
    leaves = require_count("leaves", leaves)
    seed = require_count("seed", seed, 0)
    scorecard = require_count("scorecard", scorecard, 0)
    steps = None if total_timesteps is None else require_count("total_timesteps", total_timesteps)
    inherited = budgets is None
    budgets = _checked_budgets(policy, budgets)
    opened = _opened(policy, source, budgets, reading, episodes, seed + _FRESH_SEEDS)
    if is_vector(source):
        raise TypeError(
            "distill plays one environment, not a vector of them; pass a single environment"
        )
    criterion = _criterion(teacher, opened, budgets, gamma, average)
    if inherited:
        budgets = _summed_as_before(budgets, policy._criterion, criterion)
    actors = [teacher, other] if other else [teacher]
    criterion = replace(criterion, duration=duration_in(opened, duration, actors, budgets))
    if other:  # A baseline that does not fit the source is refused before the search.
        other.enter(opened.stage)
    domain = domain_of(policy, opened.log if isinstance(opened, LogSource) else None, names)
    if action_names is not None:
        domain.action_names = _checked_names(action_names, domain.spaces.axes.actions)
    if opened.axes and not Matching(domain.spaces.axes, opened.axes).same:
        budgets = tied(budgets, opened.axes)

    def evaluated(root: Node, against: Actor = teacher) -> Evaluation:
        tree = Tree(root, domain)
        # If the teacher looks too good on the log that it was fitted on, so does its tree. The tree
        # therefore inherits the hashes by which ``evaluate`` recognizes that log.
        tree._marks = policy._log_marks()
        if against is other and without_memory and isinstance(opened, PlayedSource):
            # The baseline takes single observations, so both policies run in the unwrapped
            # environment, and the tree's actor builds the window of past steps.
            plain = replace(opened, env=without_memory)
            return plain.evaluate([actor_of(tree), against], criterion, budgets)
        return opened.evaluate([TreeActor(tree), against], criterion, budgets)

    gains = None
    with one_blas_thread():
        if isinstance(opened, LogSource) and is_regression(opened.log):
            on_scores = DecisionSearch(opened, domain, budgets, scorecard)
            root = on_scores.run(leaves)
            evaluation = with_status(on_scores.evaluation(teacher), budgets)
            compared = on_scores.evaluation(other) if other else None
            gains = on_scores.leaf_gains(other)
            optimism: float | None = on_scores.optimism
        else:
            trials = Trials.kind_for(opened)(policy, domain, opened, criterion, budgets)
            env = opened.env if isinstance(opened, PlayedSource) else None
            search = Search(trials, lambda root: TreeActor(Tree(root, domain)), leaves, seed)
            root = search.run(teacher, steps or default_steps(env), scorecard)
            evaluation = evaluated(root)
            mark = isinstance(opened, LogSource) and mark_in(policy._log_marks(), opened.log)
            optimism = mark.optimism if mark else 0.0
            if "over" in evaluation.budget_status:
                safest = search.safest()
                fallback = evaluated(safest)
                if "over" not in fallback.budget_status:
                    root, evaluation = safest, fallback
            root = search.finished(root)
            compared = evaluated(root, other) if other else None
    if all(test.feature < len(domain.features) for test in tests_of(root)):
        domain.scorecard = None

    tree = Tree(root, domain, budgets)
    tree.evaluation = tree.teacher_evaluation = replace(evaluation, _other="the teacher")
    # The comparison with the baseline measured the costs a second time. The costs of the first
    # evaluation are used for both results, so that they agree on whether the budgets hold.
    if compared:
        costs = evaluation.costs, evaluation.cost_intervals
        tree.evaluation = with_status(
            replace(compared, costs=costs[0], cost_intervals=costs[1]), budgets
        )
    tree._gains = gains
    tree._marks = policy._log_marks()
    key = criterion.duration if isinstance(opened, PlayedSource) else None
    tree._summed_by = replace(criterion, duration=key)
    if isinstance(opened, LogSource):
        tree._marks.append(vars(LogMark.of(opened.log, optimism)))
    _report(tree)
    return tree


def default_steps(source: object) -> int:
    return _BATCHED_STEPS if is_simulator(source) else _STEPS


def _checked_names(
    given: Sequence[str] | Mapping[Any, str], actions: Sequence[Hashable]
) -> list[str]:
    if isinstance(given, Mapping):
        index = LabelIndex(list(actions), "action")
        names = list(map(label_text, actions))
        for action, name in given.items():
            names[index.index(action)] = str(name)
    elif isinstance(given, str) or len(given) != len(actions):
        some = ", ".join(map(label_text, actions[:8]))
        raise ValueError(f"action_names must have one for each of {len(actions)} actions: {some}")
    else:
        names = list(map(str, given))
    if len(set(names)) < len(names):
        raise ValueError(f"action_names must differ from one another, got {given!r:.200}")
    return names


def _checked_budgets(teacher: Predictor, given: Sequence[Budget] | None) -> list[Budget]:
    own = teacher._own_budgets()
    if given is not None:
        return tied_like(checked_budgets(given), own)
    if any(lacks_its_function(budget.cost) for budget in own):
        raise ValueError(
            "a cost of this policy's budgets is your own function, which is not stored with the "
            "policy; pass budgets= again"
        )
    return own


def _opened(
    teacher: Predictor,
    source: object,
    budgets: Sequence[Budget],
    arguments: dict[str, Any],
    episodes: int | None,
    seed: int,
) -> Source:
    """Open the model, environment or log in which trees are evaluated.

    A log is read with the settings of the teacher's own log, overridden by the user's
    ``arguments``.
    """
    network = arguments.pop("network", None)
    unknown = arguments.keys() - vars(LogReading()).keys()
    if unknown:
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    usual = teacher._reading if isinstance(teacher, Fit) else None
    reading = replace(usual or LogReading(), **arguments)
    return open_source(source, budgets, LogReading(**arguments), reading, network, episodes, seed)


def _criterion(
    teacher: Actor,
    source: Source,
    budgets: Sequence[Budget],
    gamma: float | None,
    average: bool | None,
) -> Criterion:
    """Return how the tree's rewards are summed, given the user's ``gamma`` and ``average``.

    A budget's ``per`` says whether its limit is per episode, per step or per unit of time. If
    ``per`` is None, the cost is summed by the same criterion as the reward. With such a budget the
    default is therefore the teacher's criterion, under which the limit keeps its meaning.
    """
    assert teacher.predictor is not None
    teachers = replace(teacher.predictor._criterion, duration=None)
    summed_as_return = any(budget.per is None for budget in budgets)
    if gamma is None and average is None:
        if summed_as_return or teachers.average or isinstance(source, ModelSource):
            return teachers
        endless = isinstance(source, PlayedSource) and source.never_ends(teacher, _ENDLESS)
        return Criterion(average=endless)
    gamma = 1.0 if average or gamma is None else checked_number("gamma", gamma, 0, 1, "[]")
    return Criterion(gamma, bool(average))


def _summed_as_before(
    budgets: Sequence[Budget], teachers: Criterion, trees: Criterion
) -> list[Budget]:
    """Return the teacher's budgets, with a ``per`` that keeps the meaning of each limit.

    ``teachers`` is the teacher's criterion and ``trees`` is the tree's. A budget whose ``per`` is
    None sums its cost by the same criterion as the reward. If the two criteria differ, such a
    budget gets the ``per`` ("episode", "step" or "time") that matches the teacher's criterion. None
    of these values describes a discounted sum, so a discounted budget raises ``ValueError``.
    """
    if trees == replace(teachers, duration=None) or all(budget.per for budget in budgets):
        return list(budgets)
    if teachers.gamma < 1:
        raise ValueError(
            "the teacher (the policy that is distilled) has a budget that is discounted by "
            f"{teachers.gamma:g}, and its limit would mean something else for the tree's {trees}; "
            "leave gamma and average out, or pass budgets="
        )
    per = ("time" if teachers.duration else "step") if teachers.average else "episode"
    return [replace(budget, per=budget.per or per) for budget in budgets]


def _report(tree: Tree) -> None:
    compared, result = tree.evaluation, tree.teacher_evaluation
    assert compared.gain is not None and compared.gain_interval is not None
    if compared is not result and compared.gain < 0:
        verdict = "is worse" if compared.gain_interval[1] < 0 else "may be worse"
        warn(
            f"the tree {verdict} than the baseline: its gain is "
            f"{estimate_in_words(compared.gain, compared.gain_interval, '+')}; keep the baseline, "
            "or give the tree more leaves or a scorecard",
            BaselineWarning,
            stacklevel=3,
        )
    assert result.gain is not None and result.gain_interval is not None
    remedy = "give the tree more leaves, or distill a policy with a lower limit"
    for doubt in budget_doubts(result.costs, result.cost_intervals, tree.budgets, remedy):
        warn(doubt, BudgetWarning, stacklevel=3)
    if result.gain_interval[1] < -_COSTLY * abs(result.value - result.gain):
        warn(
            f"with {tree.n_leaves} leaves the tree earns {result.value:.4g}, where its teacher "
            f"earns {result.value - result.gain:.4g} (the teacher is the policy that the tree "
            "imitates); give it more leaves, or a scorecard",
            ConvergenceWarning,
            stacklevel=3,
        )
