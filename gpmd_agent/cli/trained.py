"""What ``gpmd train`` reports and writes once it has stopped."""

from typing import Any, cast

import numpy as np

from gpmd_agent.agent.gpmd import GPMD, table_in
from gpmd_agent.cli import run_folder
from gpmd_agent.cli.evaluate import TableActor
from gpmd_agent.cli.options import Inputs
from gpmd_agent.cli.output import RunOutput
from gpmd_agent.cli.report import Report, reference_solution
from gpmd_agent.cli.session import Session
from gpmd_agent.regularizers.audit import audit
from gpmd_agent.regularizers.avoid import shield_in
from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.runs.evaluation import Evaluation
from gpmd_agent.scoring.evaluating import evaluate
from gpmd_envs.files.writing import write_records
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.spaces.actions.base import Use

# Without a model, the summary plays episodes to estimate the return. This is their maximum number.
_MOST_EPISODES = 200
# The minimum number of episodes that the summary plays, however long they may be.
_FEWEST_EPISODES = 30
# Within its minimum and maximum, the number of episodes is this many steps divided by the time
# limit.
_ENOUGH_STEPS = 40_000
# The best possible episode return is only computed if its time-dependent policy has fewer entries
# than this (time limit × states × actions).
_MOST_TIMED = 20_000_000
_ENDINGS = {
    "timesteps": "the steps are used up",
    "seconds": "the time is used up",
    "iterations": "the iterations are used up",
    "target_gap": "the target gap was reached",
    "interrupted": "interrupted; go on with --resume",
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
        if agent.evaluation:
            _add_evaluation(report, agent.evaluation, agent.keeps_baseline)
        _compare(report, agent, mdp, limit)
        report.add_certificate(
            agent.certificate, None if policy is None else (policy * agent.q).sum(axis=1)
        )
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
            "rules",
            f"applied at every observation; the largest breach was {breach:.3g}",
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


def _add_evaluation(report: Report, found: Evaluation, keeps_baseline: bool) -> None:
    low, high = found.interval
    facts = {"value": found.value, "interval": [low, high], "runs": found.episodes}
    line = f"{found.value:.4g} (95% interval {low:.4g} to {high:.4g}); {found.basis}"
    report.add("value", line, evaluation=facts)
    if found.gain is not None and found.gain_interval:
        low, high = found.gain_interval
        line = f"{found.gain:+.4g} over the baseline (95% interval {low:+.4g} to {high:+.4g})"
        line = "none: the agent keeps to the baseline" if keeps_baseline else line
        gains = {"gain": found.gain, "gain_interval": [low, high]}
        report.add("gain", line, **gains)


def _add_errors(report: Report, record: dict[str, Any]) -> None:
    """Report the network's error and the gain that is left, as the final rollouts measured them."""
    line = f"{record['eps_eval']:.3g} in the advantages (root mean square), on fresh rollouts"
    report.add("eps_eval", line, eps_eval=record["eps_eval"])
    gain = record["improvement"]
    if gain is not None:
        line = (
            f"one more step of policy improvement would gain about {gain:.3g} on a value of "
            f"{record['value']:.4g}; this is an estimate, and no proof"
        )
        report.add("improvement", line, improvement=gain)


def _compare(report: Report, agent: GPMD, mdp: TabularMDP | None, limit: int) -> None:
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
        low, high = result.interval
        beside = ""
        if result.gain is not None:
            means["uniform"] = result.value - result.gain
            beside = f"; uniform {means['uniform']:.4g}"
        line = (
            f"{means['policy']:.4g} (95% interval {low:.4g} to {high:.4g}{beside}); means of "
            f"{episodes} episodes"
        )
        facts = {**means, "interval": [low, high], "max_steps": limit, "episodes": episodes}
        report.add("episode return", line, episode_return=facts)
        return
    if mdp.durations is not None and agent.duration is None:
        # The agent ignored the model's durations, so the optimum must ignore them too. The copy of
        # the model has no durations.
        mdp = cast(TabularMDP, mdp.with_rewards(mdp.rewards))
    tau = 0.0 if agent.algorithm == "adaptive" else agent.tau
    # The model does not hold every budget's cost, so there is no optimum to compare with.
    if agent.budgets:
        report.add_returns(
            mdp, limit, {"policy": table_in(agent, mdp), "uniform": mdp.uniform_policy()}
        )
        return
    best = reference_solution(mdp, agent.regularizer, tau, {"gamma": agent.gamma})
    policies = {"policy": table_in(agent, mdp), "uniform": mdp.uniform_policy()}
    # The best return within the time limit needs a policy that depends on the time left.
    timed = (
        reference_solution(mdp, agent.regularizer, 0.0, {"horizon": limit})
        if limit * mdp.rewards.size < _MOST_TIMED
        else None
    )
    report.add_returns(
        mdp,
        limit,
        policies | ({"optimal": best.policy} if best else {}),
        timed.value if timed else None,
    )
    if best and agent.regularizer:
        report.add_cost_of_rules(mdp, {"gamma": agent.gamma}, best.policy)
