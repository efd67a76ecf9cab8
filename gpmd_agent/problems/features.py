"""Problems for a neural network, which takes each observation as a vector of features."""

import math
from abc import abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.problems.base import Problem
from gpmd_agent.problems.clock import Clock
from gpmd_agent.problems.component_rules import rules_for
from gpmd_agent.problems.costs import Costs
from gpmd_agent.problems.encoding import Codes, Encoder
from gpmd_agent.problems.lazy_rules import UNNUMBERED
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.problems.visited import VisitedProblem
from gpmd_agent.regularizers.base import functions_in
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints, State
from gpmd_envs.play.adapters import Observation
from gpmd_envs.play.collector import Transition
from gpmd_envs.spaces.batches import Rows, Values, select
from gpmd_envs.spaces.index import is_image
from gpmd_envs.spaces.limit_tables import Sum

# The most entries in the cache of ``rules_at``. An entry holds the per-action costs and probability
# bounds that the rules impose. There is one for each combination of an action mask and of the
# values that the rules' functions returned.
_CACHED_RULES = 10_000
# For rules that are functions of the observation, the results are cached for at most this many
# observations.
_CACHED_ANSWERS = 200_000
# The most bytes of observations in the cache of the rule functions' results. This limit matters for
# images.
_CACHED_BYTES = 50_000_000
_MANY = 32  # From this many observations on, it is faster to process them as arrays.
# If a tabular learner switches to a network, it goes on listing the visited states, so that users
# can still ask for the policy or the values as arrays over those states. The list holds at most
# this many states.
_MOST_SEEN = 200_000
# The list of visited states is also limited to this many numbers: its states times the network's
# inputs.
_MOST_SEEN_ENTRIES = 1e7
# If the observations are images with more entries than this, no list of visited states is kept.
_WIDEST_SEEN = 2000


class Batch(NamedTuple):
    """A batch of observations, as the network's inputs and the rules that apply at each."""

    inputs: Floats  # (n, width)
    oracle: Oracle  # The rules and the mask at each observation.


class NetworkProblem(Problem):
    """A problem with no list of states, whose policy is computed for each batch of observations.

    Attributes:
        width: The number of the network's inputs.
        shape: The shape of the observation if its space is a ``Box``, and otherwise ``(width,)``.
        recent: A few observations from the last iteration, at which the learner measures the
            accuracy of the policy update and any violation of the rules, for ``GPMD.history``.
        seen: The visited states, if the learner began as a tabular one and switched to a network.
            They are kept because a user's program may still ask for the policy or the values as
            arrays over those states.
    """

    width: int
    shape: tuple[int, ...]
    recent: Batch
    seen: VisitedProblem | None = None
    image = False  # Whether the network starts with convolutions.

    @property
    def oracle(self) -> Oracle:
        return self.recent.oracle

    @abstractmethod
    def batch(self, observations: Any) -> Batch:
        """Make a batch from observations in the form that this problem's ``Reader`` gives."""

    def batch_of_values(self, values: Values, masks: Bools | None) -> Batch:
        """Make a batch from arrays of observations that are known to be in their space."""
        raise NotImplementedError

    def oracle_at(self, observations: Sequence[Observation]) -> Oracle:
        """Return an oracle with the rules and the action mask of each of ``observations``."""
        return self.batch(observations).oracle

    def seen_inputs(self) -> Floats:
        raise NotImplementedError

    def input_scales(self, inputs: Floats) -> tuple[Floats, Floats]:
        """Return a mean and a spread for each input, for the network's normalization.

        All pixels of an image get the same mean and spread, because convolutions share weights.
        """
        if self.image:
            centre = inputs.mean(dtype=float) if inputs.dtype.kind == "f" else 0.0
            reach = max(float(inputs.max()) - centre, centre - float(inputs.min())) or 1.0
            return np.full(inputs.shape[1], centre), np.full(inputs.shape[1], reach)
        std = inputs.std(axis=0, dtype=float)
        std[std == 0] = np.median(std[std > 0]) if std.any() else 1.0
        return inputs.mean(axis=0, dtype=float), std


class FeatureProblem(NetworkProblem):
    """A ``NetworkProblem`` whose observations come from an environment.

    Attributes:
        ordinal: Whether discrete entries are also given to the network as numbers.
        costs: Gives the cost of a step under each budget.
        clock: Accounts for the steps' durations, and for the long-run reward rate.
    """

    tag = "features"

    @property
    def pace(self) -> float:
        return self.clock.pace or 1.0

    @property
    def horizon(self) -> float:
        """The effective horizon in steps, where each step is taken to have the mean duration."""
        discount = self.clock.discounts(self.clock.pace)
        return 1 / (1 - discount) if discount < 1 else math.inf

    def __init__(
        self, spaces: Spaces, objective: Objective, ordinal: bool = False, image: bool = False
    ) -> None:
        self.rules, objective = rules_for(spaces, objective)
        super().__init__(spaces, objective)
        self.observations = spaces.observations
        self.masked = bool(spaces.declared)
        self.image = image
        space = self.observations.space
        try:
            self.ordinal = ordinal
            self.encoder = Encoder(space, ordinal)
        except (ValueError, NotImplementedError):
            raise ValueError(f"a network cannot read the space {space}") from None
        self.width = self.encoder.width
        parts = objective.regularizer.parts if objective.regularizer else ()
        held = [x for _, part in parts for x in getattr(part, "arguments", {}).values()]
        held += [budget.cost for budget in objective.budgets]
        if self.observations.continuous and any(isinstance(table, dict) for table in held):
            raise ValueError(
                "the states are continuous, so a table cannot have a row for each state; give a "
                "rule or a cost as one row for all states, or a function of the observation"
            )
        self.shape = (isinstance(space, gym.spaces.Box) and space.shape) or (self.width,)
        self.costs = Costs(objective.budgets, self.axes, self.observations)
        self.clock = Clock(objective)
        self._by_state = self.rules.terms.rows > 1
        self._functions = functions_in(self.rules.functions)
        self._cached_rules: dict[Any, Floats] = {}
        # The rules in the last call of batch_of_one, and the oracle that was made for them.
        self._last: tuple[Any, Any] = None, None
        self._answers: dict[bytes, tuple[int, Floats]] = {}
        self._template = self.rules.oracle(np.zeros(0, np.int64), observations=[])
        self.recent = Batch(np.zeros((0, self.width)), self._template)

    @classmethod
    def of(cls, spaces: Spaces, objective: Objective, features: object) -> "FeatureProblem":
        """Make the problem for a ``Network`` with this ``features`` argument."""
        space = spaces.observations.space
        asked = isinstance(features, str)
        if asked and not is_image(space, of_floats=True):
            raise ValueError(
                f"convolutions need a Box of shape (H, W, C) or (C, H, W), got {space}; "
                "for anything else, use Network(features=module)"
            )
        return cls(
            spaces, objective, features is None, asked or (features is None and is_image(space))
        )

    @property
    def codable(self) -> Bools:
        """For each input, whether ``add_codes`` may add one-hot inputs for its values.

        No input qualifies if the network uses convolutions or a user's own features module.
        """
        return self.encoder.lacks_code & (self.ordinal and not self.image)

    def add_codes(self, codes: Codes) -> None:
        """Append the one-hot inputs that ``codes`` describes. This may be called only once.

        The number of inputs grows, so the caller must build the network again.
        """
        self.encoder.add_codes(codes)
        self.width += len(codes.columns)
        self.recent = self.recent._replace(inputs=np.zeros((0, self.width)))

    def input_scales(self, inputs: Floats) -> tuple[Floats, Floats]:
        """Return each input's mean and spread, but leave the extra one-hot inputs unscaled.

        The one-hot input of a rare value has a small spread, so scaling it would amplify its noise.
        """
        mean, std = super().input_scales(inputs)
        mean[self.encoder.coded] = 0.0
        std[self.encoder.coded] = 1.0
        return mean, std

    def take_over(self, table: VisitedProblem) -> None:
        """Keep the tabular problem's visited states in ``seen``, unless they are large images."""
        self.seen = table if self.width <= _WIDEST_SEEN or not self.image else None
        self.masked = table.masked

    @classmethod
    def restored(cls, content: State, objective: Objective) -> "FeatureProblem":
        seen = content["seen"] and VisitedProblem.restored(content["seen"], objective)
        spaces = seen.spaces if seen else Spaces.restored(content, listed=False)
        problem = cls(spaces, objective, content["ordinal"], content["image"])
        problem.seen = seen
        problem.masked = content["masked"]
        problem.clock.restore(content["clock"])
        problem.add_codes(Codes(*content["codes"]))
        return problem

    def state(self) -> State:
        return {
            **super().state(),
            "ordinal": self.ordinal,
            "image": self.image,
            "codes": list(self.encoder.codes),
            "masked": self.masked,
            "clock": self.clock.state(),
            "seen": self.seen and self.seen.state(),
        }

    def __getstate__(self) -> State:
        """Leave out the seen states and the caches when the problem is pickled for a worker."""
        return vars(self) | {
            "seen": None,
            "_cached_rules": {},
            "_last": (None, None),
            "_answers": {},
        }

    def batch(self, observations: Sequence[Observation]) -> Batch:
        if len(observations) >= _MANY:
            keys, masks = zip(*observations, strict=True)
            flags = self.spaces.actions.stacked_masks(masks)
            return self.batch_of_values(self.observations.checked_batch(keys), flags)
        inputs = np.array([self.inputs(*observation) for observation in observations])
        return self.batch_of(inputs, np.array(list(map(self.rules_at, observations))))

    def batch_of_values(self, values: object, masks: Bools | None) -> Batch:
        inputs = self.encoded(values, masks)
        if masks is None and not (self._functions or self._by_state):
            return self.batch_of(inputs, self._common_rules)
        states = np.full(len(inputs), UNNUMBERED)
        answers = {}
        if self._functions or self._by_state:
            states, rows = self._asked(values, inputs)
            answers = {id(function): rows[:, i] for i, function in enumerate(self._functions)}
        oracle = self.rules.oracle(states, masks, None, Rows(values), answers)
        if oracle.terms.custom:
            oracle.states = self._states(inputs)
        return Batch(inputs, oracle)

    def encoded(self, values: Values, masks: Bools | None) -> Floats:
        """Return the network's (n, width) inputs for a batch of observations."""
        return self.encoder.encode(values)

    def observations_of(self, inputs: Floats) -> Values:
        """Decode the network's ``inputs`` back into a batch of observations."""
        return self.encoder.decode_batch(inputs)

    def note(self, values: object, masks: Bools | None) -> None:
        """Record the masks, and add the observations to ``seen`` if seen states are kept."""
        if masks is not None:
            self.note_mask(masks.tobytes())
        for i, value in enumerate(Rows(values) if self.seen else ()):
            self.note_one(
                (self.observations.key(value), None if masks is None else masks[i].tobytes())
            )

    def note_one(self, observation: Observation) -> None:
        if observation[1]:
            self.note_mask(observation[1])
        if self.seen and len(self.seen.rows) < min(_MOST_SEEN, _MOST_SEEN_ENTRIES / self.width):
            self.seen.visit(*observation)

    def note_sums(self, sums: Iterable[Sum]) -> None:
        """Record which groups of the action's entries have a limit on their sum.

        This does nothing here, because only the actions of a ``QuantityProblem`` have such limits.
        """

    def seen_inputs(self) -> Floats:
        assert self.seen is not None
        return self.encoder.encode(self.observations.batch(self.seen.rows))

    def batch_of(self, inputs: Floats, rules: Floats) -> Batch:
        """Make a batch from each observation's network inputs and its result of ``rules_at``."""
        states = self._states(inputs) if self._template.terms.custom else np.arange(len(inputs))
        return Batch(inputs, self._template.with_tables(rules, states))

    def batch_of_one(self, inputs: Floats, rules: Floats) -> Batch:
        """Make a batch of one observation, and reuse the last oracle if the rules are the same."""
        if rules is not self._last[0] or self._template.terms.custom:
            self._last = rules, self.batch_of(inputs[None], rules[None]).oracle
        return Batch(inputs[None], self._last[1])

    def inputs(self, key: Hashable, mask: bytes | None) -> Floats:
        """Return the network's (width,) inputs for one observation."""
        index = self.observations
        if isinstance(index.space, gym.spaces.Box) and (index.continuous or self.image):
            return self.encoder.encode(index.value_of(key)[None])[0]
        index.digits(key)  # Refuses a discrete part that is outside its space.
        return self.encoder.encode(index.batch([key]))[0]

    def rules_at(self, observation: Observation) -> Floats:
        """Return the per-action costs and probability bounds that apply at an observation.

        They come from the rules and the action mask. The result is laid out as one state's entry of
        ``Oracle.tables``.
        """
        key, mask = observation
        actions = len(self.axes.actions)
        state = self._number(key)
        value = self._functions and self.observations.value_of(key)
        alike = mask, state, *(function(value, actions).tobytes() for function in self._functions)
        if alike not in self._cached_rules:
            if len(self._cached_rules) >= _CACHED_RULES:
                self._cached_rules.clear()
            allowed = None if mask is None else np.frombuffer(mask, bool)[None]
            seen = [self.observations.value_of(key)]
            oracle = self.rules.oracle(np.array([state]), allowed, None, seen)
            self._cached_rules[alike] = oracle.tables()[0]
        return self._cached_rules[alike]

    def rewards_of(self, step: Transition) -> Floats:
        """Return a step's reward, followed by its cost under each budget."""
        observation = partial(self.observations.value_of, step.observation[0])
        return np.array([step.reward, *self.costs.of_step(observation, step.action, step.costs)])

    @cached_property
    def _common_rules(self) -> Floats:
        return self.rules.unmasked_oracle.tables()

    def _asked(self, values: Values, inputs: Floats) -> tuple[Ints, Floats]:
        """Call the user's rule functions, such as that of ``Forbid``, at a batch of observations.

        The first result is each observation's state index, by which the rules that are given as
        arrays are looked up. The second is the (n, functions, A) values that the functions return.
        The values are cached, so each function is called once for each distinct observation.
        """
        cache = self._answers
        if len(cache) > min(_CACHED_ANSWERS, _CACHED_BYTES / inputs[0].nbytes):
            cache.clear()
        keys = np.ascontiguousarray(inputs).view(f"V{inputs[0].nbytes}").ravel().tolist()
        last = dict(zip(keys, range(len(keys)), strict=True))
        new = [key for key in last if key not in cache]
        if new:
            index = self.observations
            actions = len(self.axes.actions)
            seen = list(Rows(select(values, [last[key] for key in new])))
            numbers = [self._number(index.key(x)) if self._by_state else UNNUMBERED for x in seen]
            answers = np.empty((len(new), len(self._functions), actions))
            for i, function in enumerate(self._functions):
                answers[:, i] = function.rows(seen, actions)
            cache.update(zip(new, zip(numbers, answers, strict=True), strict=True))
        places = dict(zip(last, range(len(last)), strict=True))
        rows = np.fromiter(map(places.__getitem__, keys), np.int64, len(keys))
        states, tables = zip(*map(cache.__getitem__, last), strict=True)
        return np.array(states)[rows], np.array(tables)[rows]

    def _number(self, key: Hashable) -> int:
        if not self._by_state:
            return UNNUMBERED
        if self.rules.named:
            self.rules.named.check(self.observations.value_of(key))
        return self.observations.find(key, UNNUMBERED)

    def _states(self, inputs: Floats) -> Array:
        """Return the ``states`` argument for a user's regularizer.

        If all states of the observation space are numbered in advance, the argument holds those
        numbers. Otherwise it holds the observations.
        """
        index = self.observations
        space = self.observations.space
        if isinstance(space, gym.spaces.Box):
            values = self.observations_of(inputs)
        else:
            values = np.fromiter(map(self.encoder.decode, inputs), object)
        return values if index.open else np.array(list(map(index.index, values)))
