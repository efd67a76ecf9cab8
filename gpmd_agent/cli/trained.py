"""What ``gpmd train`` reports and writes once it has stopped."""

from typing import Any, cast

import numpy as np

from gpmd_agent.agent.gpmd import GPMD, table_in
from gpmd_agent.cli import run_folder
from gpmd_agent.cli.evaluate import TableActor
from gpmd_agent.cli.options import Inputs
from gpmd_agent.cli.output import RunOutput
from gpmd_agent.cli.report import Report, exact_returns, reference_solution
from gpmd_agent.cli.session import Session
from gpmd_agent.regularizers.audit import audit
from gpmd_agent.regularizers.avoid import shield_in
from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.runs.evaluation import Evaluation
from gpmd_agent.runs.wording import estimate_in_words, gain_in_words
from gpmd_agent.scoring.evaluating import evaluate
from gpmd_envs.files.writing import write_records
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.spaces.actions.base import Use

# Without a model, the summary plays episodes to estimate the return. This is their maximum number.
_MOST_EPISODES = 200
# The minimum number of episodes that the summary plays, however long they may be.
_FEWEST_EPISODES = 30
# The number of episodes that the summary plays is this many steps divided by the episodes' time
# limit, clipped to the range from _FEWEST_EPISODES to _MOST_EPISODES.
_ENOUGH_STEPS = 40_000
# The best possible episode return is only computed if its time-dependent policy has fewer entries
# than this (time limit × states × actions).
_MOST_TIMED = 20_000_000
_ENDINGS = {
    "timesteps": "stopped at the limit on steps",
    "seconds": "stopped at the limit on time",
    "iterations": "stopped at the limit on iterations",
    "target_gap": "stopped at the target gap",
    "interrupted": "interrupted; continue with --resume",
}
# The policies whose episode returns are printed for comparison, by their keys in the summary.
_REFERENCES = {
    "uniform": "uniformly random actions earn",
    "optimal": "the optimal policy for these settings earns",
    "best_possible": "the most that a policy can earn is",
}


def write_results(
    session: Session,
    agent: GPMD,
    inputs: Inputs,
    output: RunOutput,
    mdp: TabularMDP | None,
    limit: int,
) -> None:
    folder = output.draft
    history = agent.history
    policy = getattr(agent, "policy", None)
    write_records(folder / run_folder.HISTORY, history)
    used = {name: getattr(agent, name) for name in ("gamma", "tau", "eps_opt", "seed", "algorithm")}
    report = Report(
        source=inputs.source, regularizer=agent.regularizer, evaluator=agent.evaluator.name, **used
    )
    seconds = history[-1]["seconds"] if history else 0.0
    report.add(
        "trained",
        f"{inputs.source} with {agent.evaluator.name}: {agent.num_timesteps:,} steps, "
        f"{len(history):,} iterations, {seconds:.1f} s "
        f"({_ENDINGS[agent.stop_reason or 'interrupted']})",
        timesteps=agent.num_timesteps,
        iterations=len(history),
        seconds=seconds,
        stop_reason=agent.stop_reason,
    )
    if agent.stop_reason != "interrupted":  # After Ctrl-C, the slow comparisons are skipped.
        if inputs.baseline:
            report.summary["keeps_baseline"] = agent.keeps_baseline
        _add_value(report, agent, _episode_returns(report, agent, mdp, limit))
        values = None if policy is None else (policy * agent.q).sum(axis=1)
        best = f"the best value at gamma {agent.gamma:g}" if agent.gamma < 1 else "the best value"
        report.add_certificate(agent.certificate, values, best)
    if history and history[-1].get("improvement") is not None and not agent.keeps_baseline:
        _add_errors(report, history[-1])
    spent = agent._learner.budget_report().spent
    report.add_budgets(
        agent.budgets,
        agent.budget_status,
        agent.costs,
        agent.shadow_prices,
        spent,
        agent.cost_intervals,
    )
    report.add_shield(agent.regularizer)
    if policy is not None:
        q = agent.q
        playable = agent.playable
        rows = np.flatnonzero(playable.any(axis=1))
        if agent.keeps_baseline or "over" not in agent.budget_status:
            run_folder.write_policy(folder, agent.states, agent.actions, policy, q, rows)
        axes = Axes(agent.states, agent.actions, getattr(agent.states, "open", False))
        report.add_rules(audit(agent.regularizer, axes, policy, q, playable))
    elif agent.regularizer:
        breach = max((record["breach"] for record in history), default=0.0)
        report.add(
            "rule",
            f"enforced at every observation; the largest breach in training was {breach:.3g}",
            breach=breach,
        )
    from gpmd_agent.cli.figure import draw

    returns = report.summary.get("episode_return", {})
    names = {"uniform": "uniform", "best_possible": "best possible"}
    levels = {name: returns[key] for key, name in names.items() if key in returns}
    draw(
        folder / run_folder.FIGURE,
        inputs.source,
        agent.env.unwrapped,
        policy,
        (agent.states, agent.actions),
        history,
        levels,
        [budget.limit for budget in agent.budgets],
        agent.evaluation,
    )
    report.finish(session, output)


def _add_value(report: Report, agent: GPMD, returns: dict[str, Any]) -> None:
    """Report one estimate of the policy's value, and the policy's gain over its baseline.

    If a gain was measured, or if the objective is the long-run average, the printed value comes
    from ``agent.evaluation``, which is in the same units as the gain. Otherwise the printed value
    is the undiscounted return of an episode, from ``returns``. The JSON summary holds both values.
    """
    report.summary["episode_return"] = returns
    found = agent.evaluation
    if found:
        facts = {"value": found.value, "interval": list(found.interval), "runs": found.episodes}
        report.summary["evaluation"] = facts
        _add_gain(report, found, agent.keeps_baseline)
    if found and (found.gain is not None or agent.average):
        report.add("value", f"{estimate_in_words(found.value, found.interval)}; {found.basis}")
        return
    value = returns["policy"]
    estimate = estimate_in_words(value, returns.get("interval", (value, value)))
    basis = "the exact undiscounted return of an episode"
    if "episodes" in returns:
        basis = f"the mean undiscounted return of {returns['episodes']} episodes"
    report.add("value", f"{estimate}; {basis} of at most {returns['max_steps']:,} steps")
    others = [f"{text} {returns[key]:.6g}" for key, text in _REFERENCES.items() if key in returns]
    if others:
        report.add("for scale", "; ".join(others))


def _add_gain(report: Report, found: Evaluation, keeps_baseline: bool) -> None:
    if found.gain is not None and found.gain_interval:
        line = gain_in_words(found.gain, found.gain_interval, "the baseline")
        line = "none: the agent keeps to the baseline" if keeps_baseline else line
        report.add("gain", line, gain=found.gain, gain_interval=list(found.gain_interval))


def _add_errors(report: Report, record: dict[str, Any]) -> None:
    """Report the error of the network's advantages, as the final rollouts measured it.

    ``record`` is the last entry of the agent's history. Its estimate of the remaining improvement
    goes only into the JSON summary, because the printed certificate already states that estimate.
    """
    line = (
        f"the network's advantages are off by {record['eps_eval']:.3g} (root mean square), as "
        "measured on fresh rollouts"
    )
    report.add("eps_eval", line, eps_eval=record["eps_eval"], improvement=record["improvement"])


def _episode_returns(
    report: Report, agent: GPMD, mdp: TabularMDP | None, limit: int
) -> dict[str, Any]:
    """Return the episode returns of the policy, and of the policies that it is compared with.

    If there is a model, the returns are exact, and ``report`` also gets the value that is lost by
    obeying the rules. Without a model, the returns are estimated by playing episodes.
    """
    if mdp is None:
        episodes = int(np.clip(_ENOUGH_STEPS / limit, _FEWEST_EPISODES, _MOST_EPISODES))
        how: Any = {"episodes": episodes, "max_steps": limit, "budgets": ()}
        # The uniform policy is left out of the comparison if it would enter the states to avoid, or
        # break the limits of ``Quantities``.
        actions = agent._learner.problem.spaces.actions
        if actions.supports(Use.PROBABILITIES) and not shield_in(agent.regularizer):
            how["baseline"] = TableActor(agent.env, actions=actions)
        result = evaluate(agent, agent.env, **how)
        means = {"policy": result.value}
        if result.gain is not None:
            means["uniform"] = result.value - result.gain
        return {**means, "interval": [*result.interval], "max_steps": limit, "episodes": episodes}
    if mdp.durations is not None and agent.duration is None:
        # The agent ignored the model's durations, so the optimum must ignore them too. The copy of
        # the model has no durations.
        mdp = cast(TabularMDP, mdp.with_rewards(mdp.rewards))
    tau = 0.0 if agent.algorithm == "adaptive" else agent.tau
    policies = {"policy": table_in(agent, mdp), "uniform": mdp.uniform_policy()}
    returns = exact_returns(mdp, limit, policies)
    # A budget's cost may come from ``info``, which the model does not have. So with budgets, no
    # optimum is computed for comparison.
    if agent.budgets:
        return returns | {"max_steps": limit}
    best = reference_solution(mdp, agent.regularizer, tau, {"gamma": agent.gamma})
    if best:
        returns["optimal"] = mdp.episode_return(best.policy, limit)
    # The best return within the time limit needs a policy that depends on the time left.
    timed = (
        reference_solution(mdp, agent.regularizer, 0.0, {"horizon": limit})
        if limit * mdp.rewards.size < _MOST_TIMED
        else None
    )
    if timed:
        returns["best_possible"] = timed.value
    if best and agent.regularizer:
        report.add_cost_of_rules(mdp, {"gamma": agent.gamma}, best.policy)
    return returns | {"max_steps": limit}
