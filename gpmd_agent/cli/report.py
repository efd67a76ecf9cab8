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
from gpmd_agent.runs.wording import budget_lines, named_limits
from gpmd_envs import TabularMDP
from gpmd_envs.files.writing import label_text, write_json
from gpmd_envs.numerics.arrays import Floats

# A summary opens with the lines whose headings begin with these words, in this order.
_LEADING = "value", "gain", "rule", "budget"
# A printed list of states or actions shows at most this many, and then an ellipsis.
_SHOWN = 3
# Matches a quoted string, as ``repr`` writes it. An apostrophe inside a word does not begin a
# match.
_QUOTATION = re.compile(r"""(?<!\w)(['"])(\\.|(?!\1)[^\\])*\1""")


class Report:
    """A command's summary.

    Attributes:
        summary: The data that ``--json`` prints and that ``summary.json`` stores.
        lines: The heading and the text of each printed line, in the order in which they were added.
    """

    def __init__(self, **facts: object) -> None:
        self.summary: dict[str, Any] = facts
        self.lines: list[tuple[str, str]] = []

    def add(self, name: str, line: str, **facts: object) -> None:
        self.lines.append((name, line))
        self.summary.update(facts)

    def add_certificate(
        self, certificate: Certificate, values: Floats | None = None, best: str = "the best value"
    ) -> None:
        """Report the proven bound on the optimality gap, and the estimated gap if that is smaller.

        The optimality gap is how far the policy's value is below the optimum, and ``best`` is the
        text that describes that optimum. A proven bound of more than half the largest absolute
        entry of ``values`` is of little use. The report then says so, and prints the estimated gap
        (``likely_gap``) first.
        """
        self.summary["certificate"] = described_certificate(certificate)
        sure = (
            "" if certificate.confidence == 1 else f" with {certificate.confidence:.0%} confidence"
        )
        proof = f"within {certificate.gap:.3g} of {best}{sure}, from {certificate.basis}"
        weak = values is not None and certificate.gap > np.abs(values).max(initial=0.0) / 2
        proof = f"too few samples for a useful proof: only {proof}" if weak else proof
        lines = [
            ("certificate", proof if certificate.gap < math.inf else f"none: {certificate.basis}")
        ]
        if certificate.likely_gap < certificate.gap:
            estimate = (
                f"probably within {certificate.likely_gap:.3g} of {best}; the true gap exceeds "
                "this estimate about 1 time in 20"
            )
            lines.insert(0 if weak else 1, ("likely gap", estimate))
        self.lines += lines

    def add_budgets(
        self,
        budgets: Sequence[Budget],
        status: Sequence[str],
        costs: Floats,
        prices: Floats | None,
        spent: Floats | Sequence[float] = (),
        intervals: Sequence[tuple[float, float]] | None = None,
    ) -> None:
        """Report each budget's cost, its status and its shadow price.

        ``prices`` has the shadow prices, which are the Lagrange multipliers. ``spent`` has the
        total cost that training itself incurred for each budget, or is empty if there was no
        training.
        """
        self.summary["budgets"] = []
        if budgets:
            ranges = intervals or [(cost, cost) for cost in costs]
            self.lines += budget_lines(named_limits(budgets), list(costs), ranges, status)
        for i, budget in enumerate(budgets):
            facts: dict[str, object] = {"limit": budget.limit, "per": budget.per, "cost": costs[i]}
            if intervals and intervals[i][0] < intervals[i][1]:
                facts["interval"] = list(intervals[i])
            if status:
                facts["status"] = status[i]
            if prices is not None:
                facts["shadow_price"] = prices[i]
                line = f"one more unit of budget {i + 1} would add {prices[i]:.4g} to the objective"
                self.add("shadow price", line)
            if len(spent):
                facts["spent_in_training"] = spent[i]
                self.add(
                    "training cost",
                    f"training spent {spent[i]:,.6g} of budget {i + 1}'s cost in all; a budget "
                    "limits only the final policy",
                )
            self.summary["budgets"].append(facts)

    def add_support(self, result: Fit | Evaluation) -> None:
        """Report how well a log covers the policy's actions, and how the estimate was made."""
        size = result.effective_sample_size
        share = result.unsupported_share
        line = (
            f"the effective sample size is {size:,.0f}, and {share:.1%} of the policy's actions "
            "are hardly ever seen in the log"
        )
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
            pairs = counted(len(places), "state/action pair")
            binds = f"binds at {pairs}" if places else "does not bind"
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
                f"{counted(states, 'state')} that you named, and {more:,} more from which "
                f"entering those states cannot be prevented; this forbids "
                f"{counted(pairs, 'state/action pair')}"
            )
            facts = {"states": states, "unsafe_states": more, "forbidden_pairs": pairs}
            self.add("avoids", line, avoid=facts)

    def add_cost_of_rules(
        self, mdp: TabularMDP, objective: Mapping[str, Any], policy: Floats
    ) -> None:
        """Report how much value ``policy`` gives up against the optimum without any rules."""
        free = reference_solution(mdp, None, None, objective)
        if free is not None:
            cost = max(free.value - plain_value(mdp, policy, **objective), 0.0)
            kind = "discounted return" if objective["gamma"] < 1 else "return"
            kind = "long-run average reward" if objective.get("average") else kind
            line = (
                f"the best {kind} is {free.value:.6g} with no rules or budgets, and "
                f"{cost:.6g} less with them"
            )
            self.add("cost of rules", line, cost_of_rules=cost)

    def show(self, session: Session) -> None:
        """Print the report, with the value, the gain, the rules and the budgets first."""
        ranks = {word: rank for rank, word in enumerate(_LEADING)}
        lines = sorted(self.lines, key=lambda line: ranks.get(line[0].split(" ")[0], len(ranks)))
        session.show(self.summary | {"notes": session.notes}, lines)

    def finish(
        self, session: Session, output: RunOutput, quotable: Sequence[object] | None = None
    ) -> None:
        """Write the summary, move the run's files into its folder, and print the report.

        The summary includes the session's notes, which are mostly warnings. A note may quote a cell
        of a log, which could be private. If ``quotable`` is given, every quoted string that is not
        in ``quotable`` is redacted in ``summary.json``. The printed notes are never redacted.
        """
        folder = output.folder
        tree = folder / run_folder.TREE_FOLDER
        aside = run_folder.place_for_outdated_tree(folder)
        if aside:
            session.note(
                f"the tree in {tree} is out of date, because it was made from the earlier policy; "
                f"it was moved to {aside}, and gpmd distill {folder} makes a new tree"
            )
        self.add("saved in", str(folder), out=str(folder), notes=session.notes)
        notes = [x if quotable is None else _redacted(x, quotable) for x in session.notes]
        write_json(output.draft / run_folder.SUMMARY, self.summary | {"notes": notes})
        output.commit()
        if aside:
            tree.rename(aside)
        self.show(session)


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


def exact_returns(mdp: TabularMDP, limit: int, policies: Mapping[str, Floats]) -> dict[str, float]:
    """Return each policy's expected undiscounted return over at most ``limit`` steps."""
    return {name: mdp.episode_return(policy, limit) for name, policy in policies.items()}


def counted(count: int | np.integer, noun: str) -> str:
    """Return a count with its noun, as in "1 state" or "2,000 states"."""
    return f"{count:,} {noun}" + "s" * bool(count != 1)


def some(labels: Sequence[Hashable]) -> str:
    return ", ".join(map(label_text, labels[:_SHOWN])) + ", ..." * (len(labels) > _SHOWN)
