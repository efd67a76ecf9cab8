"""The oracle, which computes the regularized policy update for a table of states."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpmd_agent.oracle import general, separable
from gpmd_agent.oracle.form import Form, penalties
from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.regularizers.terms import ENTROPY, Terms
from gpmd_envs.numerics.arrays import ROUNDING, Bools, Floats, Ints, row_sums
from gpmd_envs.numerics.linear import average

# The tolerance for rounding in sums of bounds: ten caps of 0.1 add up to a little less than 1.
_SLACK = 1e-12


class Choice(NamedTuple):
    """The policy that the oracle found, with its penalty and its proven accuracy."""

    # (S, A) The policy. It obeys the hard rules even if the maximization is inexact.
    policy: Floats
    penalty: Floats  # (S,) The regularizer's value h_s(π(s)) in each state, or 0 if terminal.
    gap: float  # A proven bound on how far any state's objective is below its maximum.
    steps: int  # The number of search steps, summed over the states. Closed forms take none.

    def backup(self, q: Floats, tau: float) -> Floats:
        """⟨π, q⟩ − τh(π) in each state."""
        mean = average(self.policy, q)
        return mean - tau * self.penalty if tau else mean


class Oracle:
    """Maximizes ⟨scores, p⟩ − t·h_s(p) over each state's allowed probability vectors p.

    This is the policy update. Here h_s is the regularizer in state s, and t is the temperature. In
    every array of scores, probabilities or bounds, row i is for state ``states[i]``. Use
    ``Oracle.checked`` to make an oracle.
    """

    def __init__(self, terms: Terms, states: Ints, actions: int, terminal: Bools | None) -> None:
        self.terms = terms
        self.states = states
        self.terminal = terminal
        self.shape = len(states), actions
        self.form = Form.of(terms, actions)

    @classmethod
    def checked(
        cls,
        terms: Terms,
        axes: Axes,
        states: Ints,
        available: Bools | None = None,
        terminal: Bools | None = None,
    ) -> "Oracle":
        """Forbid unavailable actions, and refuse rules that no policy fits.

        No action is chosen in a terminal state, so rules that contradict each other there are
        dropped. In a dead end, which is a state with no available action, both the mask and any
        contradictory rules are dropped.
        """
        terms = terms.at(states)
        actions = len(axes.actions)
        exempt = np.zeros(len(states), bool) if terminal is None else terminal
        if available is not None and not available.all():
            dead_ends = (row_sums(available) == 0) & ~exempt
            if dead_ends.any():
                available = available | dead_ends[:, None]
                exempt = exempt | dead_ends
            lower = terms.lower * available if terms.lower.any() else terms.lower
            terms = replace(terms, lower=lower, upper=terms.upper * available)
        terminal = terminal if terminal is not None and terminal.any() else None
        impossible = impossible_rows(terms, actions)
        if impossible.any():
            impossible = np.broadcast_to(impossible, states.shape)
            refused = impossible & ~exempt
            if refused.any():
                row = np.flatnonzero(refused)[:1]
                raise ValueError(_why_impossible(terms.at(row), axes, int(states[row[0]])))
            lifted = impossible[:, None]
            terms = replace(
                terms,
                lower=np.where(lifted, 0.0, terms.lower),
                upper=np.where(lifted, 1.0, terms.upper),
                barriers=tuple((w, np.where(lifted, np.inf, caps)) for w, caps in terms.barriers),
            )
        return cls(terms, states, actions, terminal)

    @property
    def lower(self) -> Floats:
        return np.broadcast_to(self.form.lower, self.shape)

    @property
    def upper(self) -> Floats:
        return np.broadcast_to(self.form.upper, self.shape)

    def with_terms(self, terms: Terms) -> "Oracle":
        """Return an oracle for the same states. ``terms`` must keep this oracle's hard rules."""
        return Oracle(terms, self.states, self.shape[1], self.terminal)

    def at(self, rows: Ints) -> "Oracle":
        """An oracle for some of the states, none of which is terminal."""
        return Oracle(self.terms.at(rows), self.states[rows], self.shape[1], None)

    def tables(self) -> Floats:
        """Return the regularizer's state-dependent coefficients as one (S, 3 + K, A) array.

        For each state, it holds the regularizer's linear cost of each action, the lower and the
        upper bounds on the action probabilities, and the caps of each of the K log-barrier terms.
        """
        form = self.form
        tables = form.cost, form.lower, form.upper, *form.caps
        return np.stack([np.broadcast_to(table, self.shape) for table in tables], axis=1)

    def with_tables(self, tables: Floats, states: Ints) -> "Oracle":
        """Return an oracle with the same regularizer for other ``states``.

        ``tables`` is laid out like the result of ``tables()``. It has one entry for each state, or
        a single entry that all states share.
        """
        cost, lower, upper, *caps = np.ascontiguousarray(tables.transpose(1, 0, 2))
        barriers = tuple(zip(self.form.cap_weights.tolist(), caps, strict=True))
        terms = Terms(cost, self.terms.powers, barriers, lower, upper, self.terms.custom)
        return type(self)(terms, states, self.shape[1], None)

    def maximize(self, scores: Floats, temperature: float, tolerance: float) -> Choice:
        """Return a policy whose objective is within ``tolerance`` of the maximum in every state.

        The one exception is a tolerance below the rounding error of the objective itself.
        """
        if self.terms.custom and temperature and len(scores):
            policy, gaps, steps = self._maximize_generally(scores, temperature, tolerance)
        else:
            policy, gaps, steps = separable.maximize(self.form, scores, temperature, tolerance)
        return Choice(policy, self.penalty(policy), float(gaps.max(initial=0.0)), steps)

    def greedy(self, scores: Floats) -> Floats:
        """The best policy within the hard rules, with no penalty."""
        return separable.maximize(self.form, scores, 0.0, 0.0)[0]

    def penalty(self, policy: Floats) -> Floats:
        """Return h_s(π(s)) for each state, with 0 for terminal states."""
        penalty = penalties(self.form, policy)
        if self.terms.custom and len(policy):
            penalty += self.terms.custom_value(policy, self.states)
            if not np.isfinite(penalty).all():
                raise ValueError("a regularizer's value must be finite wherever the rules allow")
        return penalty if self.terminal is None else np.where(self.terminal, 0.0, penalty)

    def least_penalized(self) -> Choice:
        """Return the policy that minimizes h within the hard rules, where mirror descent starts.

        The uniform policy is not a safe start, because it might break a cap.
        """
        if self.terms.powers.keys() == {1.0} and not (
            self.terms.cost.any() or self.terms.barriers or self.terms.custom
        ):
            policy = self.most_random()
            return Choice(policy, self.penalty(policy), 0.0, 0)
        return self.maximize(np.zeros(self.shape), 1.0, 1e-12)

    def most_random(self) -> Floats:
        """The policy of greatest entropy within the hard rules."""
        form, temperature = (self.form, 0.0) if self.form.only_forbids else (self._entropic, 1.0)
        return separable.maximize(form, np.zeros(self.shape), temperature, 0.0)[0]

    def project(self, policy: Floats, q: Floats) -> Floats:
        """The policy within the hard rules that is closest to ``policy`` in KL divergence.

        If the rules force probability onto actions that ``policy`` never takes, that probability
        goes to the actions with the highest ``q``.
        """
        if self.form.only_forbids:
            kept = policy * self.form.upper
            mass = kept.sum(axis=1, keepdims=True)
            if mass.all():
                return kept / mass
        regret = q.max(axis=1, keepdims=True) - q
        never = -1e3 - 1e9 * regret / np.maximum(regret.max(axis=1, keepdims=True), 1e-300)
        return separable.maximize(
            self._entropic, np.log(policy, out=never, where=policy > 0), 1.0, 0.0
        )[0]

    @property
    def masks(self) -> Bools:
        """(n, A) The actions that may have some probability."""
        return self.upper > 0

    def nearest(self, policy: Floats) -> Floats:
        """Adjust a ``policy`` that may break the hard rules, such as a baseline, to obey them.

        Probability that the rules remove goes to the other actions that the policy takes. If they
        cannot take it, it goes to the actions whose indices are nearest to the likeliest action's.
        That suits actions that stand for ordered quantities, such as order sizes.
        """
        broken = ((policy < self.lower) | (policy > self.upper)).any(axis=1, keepdims=True)
        if not broken.any():
            return policy
        # The offset of 0.25 breaks a tie between two equally near actions in favour of the lower.
        distances = np.abs(np.arange(policy.shape[1]) + 0.25 - policy.argmax(axis=1, keepdims=True))
        return np.where(broken, self.project(policy, -distances), policy)

    def breach(self, policy: Floats) -> float:
        """Return the largest amount by which ``policy`` breaks a floor or a cap."""
        outside = np.maximum(self.form.lower - policy, policy - self.form.upper)
        return float(outside.max(initial=0.0))

    @cached_property
    def _entropic(self) -> Form:
        return Form.of(self.terms.scaled(0) + ENTROPY, self.shape[1])

    def _maximize_generally(
        self, scores: Floats, temperature: float, tolerance: float
    ) -> tuple[Floats, Floats, int]:
        allowed = np.where(self.upper > 0, scores, -np.inf)
        shifted = np.where(self.upper > 0, allowed - allowed.max(axis=1, keepdims=True), 0.0)
        terms = self.terms.scaled(temperature)
        size = np.abs(shifted).max() + np.abs(terms.value(self.most_random(), self.states)).max()
        attainable = max(tolerance, 1e3 * ROUNDING * (size + temperature))
        policy, gaps, steps = general.maximize(terms, self.states, shifted, attainable)
        if not gaps.max() <= attainable:
            raise general.OracleError(
                f"the numerical policy update proved a gap of {gaps.max():.3g} in row "
                f"{self.states[gaps.argmax()]}, short of the {tolerance:.3g} that eps_opt asks "
                "for; raise eps_opt, or check that your regularizer is convex and its subgradient "
                "finite inside the simplex"
            )
        return policy, gaps, steps


class WastefulOracle(Oracle):
    """An oracle that is deliberately as inexact as allowed, for studying ``eps_opt``.

    It moves probability to the worst actions until the loss equals the tolerance.
    """

    def maximize(self, scores: Floats, temperature: float, tolerance: float) -> Choice:
        best = super().maximize(scores, temperature, tolerance * 1e-6)
        away = self.greedy(-scores) - best.policy

        def moved(exponent: Floats) -> tuple[Floats, Floats, Floats]:
            step = np.exp2(exponent)[:, None] * away
            policy = (best.policy + step).clip(self.lower, self.upper)
            penalty = self.penalty(policy)
            return policy, penalty, temperature * (penalty - best.penalty) - average(step, scores)

        # Each state's policy moves on a straight line from the best policy towards the worst. The
        # loss is convex along that line, so bisection on the logarithm of the distance finds the
        # longest move whose loss is within the tolerance.
        exponent = np.full(len(scores), -64.0)
        for stride in 2.0 ** np.arange(5, -8, -1):
            exponent += stride * (moved(exponent + stride)[2] + best.gap <= tolerance)
        policy, penalty, loss = moved(exponent)
        return Choice(policy, penalty, float(loss.max()) + best.gap, best.steps)

    def least_penalized(self) -> Choice:
        return self.with_terms(self.terms).least_penalized()


def impossible_rows(terms: Terms, actions: int) -> Bools:
    """For each row of the bounds in ``terms``, whether no distribution obeys the hard rules."""
    lower, upper = np.broadcast_arrays(terms.lower, terms.upper, np.empty((1, actions)))[:2]
    room = row_sums(upper)
    impossible = room < 1 - _SLACK
    if terms.lower.any():
        impossible |= (lower > upper).any(axis=1) | (lower.sum(axis=1) > 1 + _SLACK)
    # A policy must stay strictly below a barrier's caps, so the caps must leave some slack.
    for _, caps in terms.barriers:
        impossible = impossible | ((room < 1 + _SLACK) & (caps - upper < _SLACK).any(axis=1))
    return impossible


def _why_impossible(terms: Terms, axes: Axes, state: int) -> str:
    shape = 1, len(axes.actions)
    where = axes.state(state)
    lower, upper = (np.broadcast_to(bound, shape)[0] for bound in (terms.lower, terms.upper))
    if not upper.any():
        cause = "the reference is all zero" if terms.blank.any() else "every action is forbidden"
        return f"{cause} in {where}, so no policy fits; allow an action there"
    crossed = lower > upper
    if crossed.any():
        a = int(crossed.argmax())
        return (
            f"action {axes.actions[a]!r} in {where} has a floor of {lower[a]:g} and a cap of "
            f"{upper[a]:g}, so no policy fits; lower the floor or raise the cap"
        )
    if lower.sum() > 1 + _SLACK:
        return (
            f"floors in {where} add up to {lower.sum():.6g}, so no policy fits; lower a floor, so "
            "that they add up to at most 1"
        )
    strictly = " strictly below them" if upper.sum() > 1 - _SLACK else ""
    return (
        f"caps in {where} add up to {upper.sum():.6g}, so no policy fits{strictly}; raise a cap, "
        "or remove the cap of an action"
    )
