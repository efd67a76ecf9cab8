"""Builds the parts of a summary that the commands share, both as JSON data and as printed lines."""

import math
import re
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any
from warnings import catch_warnings, simplefilter

import numpy as np

from gpmd_agent.certificates.certificate import Certificate, described_certificate
from gpmd_agent.cli import run_folder
from gpmd_agent.cli.output import RunOutput
from gpmd_agent.cli.session import Session
from gpmd_agent.logs.fitted import Fit
from gpmd_agent.planning.solution import Solution
from gpmd_agent.planning.solving import plain_value, solve
from gpmd_agent.problems.budget import Budget
from gpmd_agent.regularizers import Regularizer
from gpmd_agent.regularizers.audit import RuleReport
from gpmd_agent.regularizers.avoid import shield_in
from gpmd_agent.runs.evaluation import Evaluation
from gpmd_envs import TabularMDP
from gpmd_envs.files.writing import label_text, write_json
from gpmd_envs.numerics.arrays import Floats

# The number of a list's labels that a printed line names, before it ends in an ellipsis.
_SHOWN = 3
# Matches a quoted string, as ``repr`` writes it. An apostrophe inside a word does not begin a
# match.
_QUOTATION = re.compile(r"""(?<!\w)(['"])(\\.|(?!\1)[^\\])*\1""")


class Report:
    def __init__(self, **facts: Any) -> None:
        self.summary: dict[str, Any] = facts
        self.lines: list[tuple[str, str]] = []

    def add(self, name: str, line: str, **facts: Any) -> None:
        self.lines.append((name, line))
        self.summary.update(facts)

    def add_certificate(self, certificate: Certificate, values: Floats | None = None) -> None:
        """Report the certificate's proven gap, and its likely gap if that is smaller.

        A proven gap of more than half the largest absolute entry of ``values`` is of little use. It
        is then marked as weak, and the likely gap is printed first.
        """
        self.summary["certificate"] = described_certificate(certificate)
        sure = (
            "" if certificate.confidence == 1 else f" with {certificate.confidence:.0%} confidence"
        )
        proof = f"within {certificate.gap:.3g} of the best value{sure}, from {certificate.basis}"
        weak = values is not None and certificate.gap > np.abs(values).max(initial=0.0) / 2
        proof = f"too few samples for a useful proof: only {proof}" if weak else proof
        lines = [
            ("certificate", proof if certificate.gap < math.inf else f"none: {certificate.basis}")
        ]
        if certificate.likely_gap < certificate.gap:
            estimate = (
                f"{certificate.likely_gap:.3g} from the best value "
                "(an estimate, exceeded about 1 time in 20)"
            )
            lines.insert(0 if weak else 1, ("likely gap", estimate))
        self.lines += lines

    def add_budgets(
        self,
        budgets: Sequence[Budget],
        status: Sequence[str],
        costs: Floats,
        prices: Floats | None,
        spent: Any = (),
        intervals: Sequence[tuple[float, float]] | None = None,
    ) -> None:
        self.summary["budgets"] = []
        for i, budget in enumerate(budgets):
            facts: dict[str, Any] = {"limit": budget.limit, "per": budget.per, "cost": costs[i]}
            line = f"spends {costs[i]:.6g} of {budget.limit:g}"
            line += f" per {budget.per}" if budget.per else ""
            if intervals and intervals[i][0] < intervals[i][1]:
                facts["interval"] = list(intervals[i])
                line += " (interval {:.4g} to {:.4g})".format(*intervals[i])
            if status:
                facts["status"] = status[i]
                line += f": {status[i]}"
            if prices is not None:
                facts["shadow_price"] = prices[i]
                line += f"; one more unit is worth {prices[i]:.4g}"
            if len(spent):
                facts["spent_in_training"] = spent[i]
                line += f"; training, which it does not bind, spent {spent[i]:.6g} in all"
            self.summary["budgets"].append(facts)
            self.add("budget", line)

    def add_support(self, result: Fit | Evaluation) -> None:
        """Report how well a log supports an estimate, and how the estimate was made."""
        size = result.effective_sample_size
        share = result.unsupported_share
        line = f"effective sample size {size:,.0f}; {share:.1%} of the actions are unsupported"
        self.add("support", line, effective_sample_size=size, unsupported_share=share)
        self.add("basis", result.basis, basis=result.basis)

    def add_rules(self, rules: Sequence[RuleReport], with_states: bool = True) -> None:
        """Report whether each hard rule holds, and where it binds.

        If ``with_states`` is false, the binding state-action pairs are counted but not named.
        """
        self.summary["rules"] = [
            {
                **vars(rule),
                "holds": rule.holds,
                "binds": len(rule.binding),
                "binding": [vars(b) for b in rule.binding[:100] if with_states],
            }
            for rule in rules
        ]
        for rule in rules:
            places = [f"{label_text(b.state):.60}/{label_text(b.action)}" for b in rule.binding]
            binds = f"binds at {len(places)} pair(s)" if places else "does not bind"
            if places and with_states:
                binds += f": {some(places)}"
            self.add(
                "rule",
                f"{rule.rule}: "
                f"{'holds' if rule.holds else f'BROKEN by {rule.breach:.3g}'}; {binds}",
            )

    def add_shield(self, regularizer: Regularizer | None) -> None:
        shield = shield_in(regularizer)
        if shield:
            counts = shield.avoided, shield.unsafe & ~shield.avoided, shield.forbidden
            states, more, pairs = map(np.count_nonzero, counts)
            line = (
                f"{states:,} state(s), and {more:,} more from which those cannot be prevented; "
                f"that forbids {pairs:,} pair(s)"
            )
            facts = {"states": states, "unsafe_states": more, "forbidden_pairs": pairs}
            self.add("avoids", line, avoid=facts)

    def add_returns(
        self, mdp: TabularMDP, limit: int, policies: Mapping[str, Floats], best: float | None = None
    ) -> None:
        returns = {name: mdp.episode_return(policy, limit) for name, policy in policies.items()}
        returns |= {} if best is None else {"best_possible": best}
        others = ", ".join(
            f"{name.replace('_', ' ')} {value:.6g}" for name, value in list(returns.items())[1:]
        )
        line = f"{returns['policy']:.6g} ({others}); exact, over at most {limit} steps"
        self.add("episode return", line, episode_return={**returns, "max_steps": limit})

    def add_cost_of_rules(
        self, mdp: TabularMDP, objective: Mapping[str, Any], policy: Floats
    ) -> None:
        """Report how much value ``policy`` gives up against the optimum without any rules."""
        free = reference_solution(mdp, None, None, objective)
        if free is not None:
            cost = max(free.value - plain_value(mdp, policy, **objective), 0.0)
            kind = (
                "gain"
                if objective.get("average")
                else "discounted return"
                if objective["gamma"] < 1
                else "return"
            )
            self.add(
                "cost of rules", f"{cost:.6g} of a {kind} of {free.value:.6g}", cost_of_rules=cost
            )

    def finish(
        self, session: Session, output: RunOutput, quotable: Sequence[object] | None = None
    ) -> None:
        """Write the summary, move the run's files into its folder, and print the report.

        A note may quote a cell of a log. If ``quotable`` is given, every quotation that is not one
        of its values is redacted from the notes in the summary's file. The printed notes are never
        redacted.
        """
        folder = output.folder
        tree = folder / run_folder.TREE_FOLDER
        aside = run_folder.place_for_outdated_tree(folder)
        if aside:
            session.note(
                f"the tree in {tree} is out of date, since it is of the earlier policy, so it is "
                f"moved to {aside}; make a new one with gpmd distill {folder}"
            )
        self.add("saved in", str(folder), out=str(folder), notes=session.notes)
        notes = [x if quotable is None else _redacted(x, quotable) for x in session.notes]
        write_json(output.draft / run_folder.SUMMARY, self.summary | {"notes": notes})
        output.commit()
        if aside:
            tree.rename(aside)
        session.show(self.summary, self.lines)


def _redacted(note: str, quotable: Sequence[object]) -> str:
    kept = set(map(repr, quotable))
    return _QUOTATION.sub(lambda found: found[0] if found[0] in kept else "'...'", note)


def reference_solution(
    mdp: TabularMDP,
    regularizer: Regularizer | None,
    tau: float | None,
    objective: Mapping[str, Any],
) -> Solution | None:
    """Solve ``mdp`` for an optimum to compare with, or return None if it cannot be solved.

    With gamma = 1, for example, there may be no finite optimum.
    """
    with suppress(ValueError, MemoryError), catch_warnings():
        simplefilter("ignore")
        return solve(mdp, regularizer, tau=tau, **objective)
    return None


def some(labels: Sequence[Hashable]) -> str:
    return ", ".join(map(label_text, labels[:_SHOWN])) + ", ..." * (len(labels) > _SHOWN)
