"""Keeps track of the sizes of states, amounts and slopes, which change as the policy improves."""

import numpy as np

from gpmd_agent.qfunctions.amount_networks import AmountNetworks, means_by_kind, totals_by_kind
from gpmd_agent.qfunctions.amounts import AmountScales
from gpmd_agent.qfunctions.switches import Switches
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints, State

_RATE = 0.02  # The least weight of the newest iteration in a running mean.
# An amount's unit is its typical size under the current policy. The unit is at least this share of
# the amount's initial size.
_LEAST_UNIT = 0.005
# The step of a finite difference, as a share of the typical size of the amount that is varied.
_SPACING = 0.05
# A slope counts as smooth if a change of the amount affects at least this share of the rollouts.
_SMOOTH = 0.2
# An amount with a fixed cost is switched on or off by a network output between 0 and 1. This is the
# typical size that is assumed for such an output.
_SCORE_UNIT = 0.5
# An input counts as constant if its standard deviation is below this share of its mean's size.
_CONSTANT = 1e-9


class RunningMeans:
    """Means over the recent iterations, by name. A mean starts at its first nonzero value."""

    def __init__(self) -> None:
        self.means: dict[str, Floats] = {}
        self.iterations = 0.0

    def __getitem__(self, name: str) -> Floats:
        return self.means[name]

    def add(self, name: str, latest: Floats) -> Floats:
        """Update a mean and return it. An entry of ``latest`` that is NaN changes nothing."""
        old = self.means.get(name, np.zeros(()))
        share = max(_RATE, 1 / (1 + self.iterations)) if old.any() else 1.0
        old = old if old.any() else np.zeros(latest.shape)
        self.means[name] = old + share * np.nan_to_num(latest - old)
        return self.means[name]


class ScaleTracker:
    """Tracks the normalization under which ξ and the value network are trained.

    Attributes:
        half_range: (d,) Half of the range of each column of the action.
        sizes: (d,) The initial size of each column. It is ``half_range``, unless ``measured_sizes``
            has found that the useful amounts are far smaller.
        units: (d,) The present typical size of each column.
        std: (width,) The present standard deviation of each input. It is empty at first.
        switches: The on/off switches of the amounts that have a fixed cost.
        running: The means from which the scales are derived.
    """

    def __init__(self, networks: AmountNetworks) -> None:
        self._networks = networks
        actions = networks.problem.spaces.actions
        self.half_range: Floats = np.maximum((actions.high - actions.low) / 2, 1e-12)
        self.sizes = self.units = self.half_range
        self.std = np.zeros(0)
        self.switches = Switches.none(actions.low, actions.high)
        self.running = RunningMeans()
        self._is_whole: Bools = actions.integer
        self._kinds = kinds = networks.output_kinds(False)
        # Amounts whose sum has a limit compete with each other, so they share their scales.
        is_alone = (networks.problem.groups < 0) | (np.bincount(kinds)[kinds] > 1)
        groups = np.where(is_alone, len(kinds) + kinds, networks.problem.groups)
        self._groups: Ints = np.unique(groups, return_inverse=True)[1]

    @property
    def smoothness(self) -> Floats:
        """(outputs,) The weight of full-length rollouts in each slope of Q, from 0.1 to 1.

        The rest of the weight goes to an estimate that bootstraps from the value network after one
        step. The smoothness is 1 if a change of the policy's output affects the later steps of many
        rollouts. It falls to 0.1 if only a few rollouts are affected, as happens near a sharp drop
        in the return, such as where a fund runs out of money.
        """
        spiky = self.running.means.get("spikiness", np.zeros(len(self._output_groups)))
        return np.clip((1 - spiky) / _SMOOTH, 0.1**0.5, 1.0) ** 2

    @property
    def reliance(self) -> int:
        """How much the slopes rely on the value network: 1 if they are smooth, and at most 3.

        The rollouts are shortened by this factor, since their later steps count for little. The
        value network is trained harder instead, with this many passes over an iteration's states,
        in minibatches that are smaller by the same factor.
        """
        return round(float(self.smoothness.min()) ** -0.5)

    @property
    def spacing(self) -> Floats:
        """(d,) The step of the finite differences in each column of the action."""
        widening = self.smoothness[: len(self.units)] ** -0.75
        spacing = _SPACING * widening * means_by_kind(self.units, self._groups)
        return np.where(self._is_whole, np.maximum(spacing.round(), 1), spacing)

    def of_xi(self) -> AmountScales:
        """The current scales of ξ's inputs, outputs and slopes."""
        means = self.running.means
        groups = self._output_groups
        units = np.append(self.units, np.full(len(groups) - len(self.units), _SCORE_UNIT))
        slopes = np.sqrt(means.get("slopes", np.zeros(len(groups))))
        budgets = len(self._networks.problem.objective.budgets)
        listed = len(self._networks.choice_columns)
        return AmountScales(
            mean=np.append(means["inputs"], np.zeros(listed)),
            std=np.append(self.std, np.ones(listed)),
            units=units,
            shared_units=means_by_kind(units, groups),
            slopes=np.where(slopes > 0, slopes, 1.0),
            cost_slopes=means.get("cost_slopes", np.zeros((budgets, len(groups)))),
            least=self.spacing,
        )

    def add_states(self, inputs: Array, actions: Floats) -> None:
        """Update the scales from (n, width) visited inputs and the policy's (n, d) actions."""
        kinds = self._networks.input_kinds[: inputs.shape[1]]
        latest = means_by_kind(inputs.mean(axis=0, dtype=float), kinds)
        spread = np.sqrt(means_by_kind(np.mean((inputs - latest) ** 2, axis=0), kinds))
        coded = self._networks.problem.encoder.coded
        # One-hot inputs are neither centred nor scaled, as in ``FeatureProblem.input_scales``.
        latest[coded] = 0.0
        drift = latest - self.running.add("inputs", latest)
        if len(self.std):
            # An input that has stopped varying keeps its scale, as it may vary again.
            std = np.sqrt(self.running.add("variances", spread**2 + drift**2))
            self.std = np.where(spread > 1e-3 * self.std, std, self.std)
        else:
            varies = spread > _CONSTANT * np.abs(latest)
            self.std = np.where(varies, spread, np.median(spread[varies]) if varies.any() else 1.0)
            self.running.add("variances", self.std**2)
        self.std[coded] = 1.0
        switches, half = self.switches, self.half_range
        is_on = ~(switches.own | switches.shared) | (actions != switches.nothing)
        squares = self.running.add(
            "amounts", _mean((actions - switches.nothing) ** 2, is_on, self._kinds)
        )
        units = np.clip(2 * np.sqrt(squares), _LEAST_UNIT * self.sizes, half)
        self.units = np.maximum(units, self._is_whole * np.minimum(half, 2.0))

    def add_slopes(self, lagrangian: Floats, costs: Floats, varied: Bools) -> None:
        """Update the scales from the slopes of the Lagrangian and of the costs.

        ``lagrangian`` and ``varied`` are (n, outputs), and ``costs`` is (n, budgets, outputs).
        ``varied`` flags the outputs whose slopes were measured.
        """
        self.running.add("slopes", _mean(lagrangian**2, varied, self._output_groups))
        kinds = self._networks.output_kinds(self.switches.exist)
        self.running.add("cost_slopes", _mean(costs, varied, kinds))

    def add_corrections(self, corrections: Floats, varied: Bools) -> None:
        """Update the running mean from which ``smoothness`` is derived.

        The (n, outputs) ``corrections`` are the slopes from whole rollouts minus the slopes from
        one step and the value network. The ratio mean(|x|)² / mean(x²) estimates the share of the
        rollouts whose correction x is not negligible.
        """
        sizes, squares = (
            _mean(np.abs(corrections) ** k, varied, self._output_groups) for k in (1, 2)
        )
        self.running.add("spikiness", 1 - sizes**2 / np.where(squares > 0, squares, np.nan))

    def state(self) -> State:
        plain = {name: vars(self)[name] for name in ("sizes", "units", "std")}
        return plain | vars(self.running) | {"switches": list(self.switches)}

    def restore(self, state: State) -> None:
        self.sizes, self.units, self.std = state["sizes"], state["units"], state["std"]
        self.running.means = dict(state["means"])
        self.running.iterations = state["iterations"]
        self.switches = Switches(*state["switches"])

    @property
    def _output_groups(self) -> Ints:
        kinds = self._networks.output_kinds(self.switches.exist)
        return np.append(self._groups, kinds[len(self._groups) :])


def _mean(values: Floats, counted: Bools, kinds: Ints) -> Floats:
    """Average the (n, outputs) ``values`` over the states, and over outputs with equal labels.

    ``kinds`` has a label for each output. Each label's sum is divided by the number of its entries
    that the mask ``counted`` flags. The mean is NaN if the mask flags none of them.
    """
    counts = totals_by_kind(counted.sum(axis=0), kinds)
    return totals_by_kind(values.sum(axis=0), kinds) / np.where(counts > 0, counts, np.nan)
