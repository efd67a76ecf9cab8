"""Finds the inputs that a network should also see as categories, such as an hour or a weekday.

A network that sees the hour as one number learns a jagged tariff badly. But where an input acts
smoothly, a separate input for each of its values only adds noise. So an input gets a one-hot code
only if all of the following hold:

- It has few distinct values.
- In the steps that are sampled before training, a step's reward, costs or change of state depends
  on the input in a way that no smooth curve explains.
- The actions do not affect the input. An order does affect a stock level, for example. To see that,
  two different actions are rolled out on common random numbers.
"""

import numpy as np
from scipy.special import fdtri

from gpmd_agent.evaluators.rollout.branching import Branched
from gpmd_agent.evaluators.rollout.simulation_sampler import SimulationSampler
from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.problems.encoding import Codes
from gpmd_envs.numerics.arrays import Array, Bools, Floats
from gpmd_envs.simulation.batches import StateBatch
from gpmd_envs.spaces.batches import distinct_rows

_MOST_CODES = 100  # The largest total number of one-hot inputs that are added to the network.
# An input is one-hot encoded only if each of its values was seen at least this often, on average.
_FEWEST_VISITS = 10
# Two values of an input count as equal if they agree to this many decimals after division by the
# input's standard deviation.
_DIGITS = 4
_SMOOTH_DEGREE = 4  # A polynomial of at most this degree counts as a smooth curve.
# The significance level of the test in ``_acts_jaggedly``: the probability that an input with a
# smooth effect is flagged because of noise.
_FALSE_ALARMS = 1e-3
_STATES = 200  # The most start states of ``_experiment``.
_LENGTH = 8  # The steps of each rollout in ``_experiment``.
# ``_experiment`` uses at most this share of the environment steps that are left for training.
_MOST_SHARE = 0.02


def found_codes(
    sampler: SimulationSampler, policy: OraclePolicy, states: StateBatch, spare: float
) -> Codes:
    """Choose the network inputs that are also given to the network in one-hot encoding.

    The choice is based on the steps that ``sampler.walk`` sampled before training. ``states`` are
    states that those steps visited. ``spare`` is the number of environment steps that may still be
    taken before the step limit is reached.
    """
    seen = np.asarray(sampler.surveyed, float)
    rounded = ((seen - seen[0]) / np.where(np.ptp(seen, axis=0) > 0, seen.std(axis=0), 1)).round(
        _DIGITS
    )
    counts = 1 + (np.diff(np.sort(rounded, axis=0), axis=0) > 0).sum(axis=0)
    most = min(_MOST_CODES, len(seen) / _FEWEST_VISITS)
    eligible = sampler.problem.codable & (counts > 2) & (counts <= most)
    for column in np.flatnonzero(eligible).tolist():
        eligible[column] = _acts_jaggedly(rounded[:, column], np.concatenate(sampler.effects))
    states = states[: int(min(_STATES, _MOST_SHARE * spare / (2 * _LENGTH)))]
    if not eligible.any() or len(states) < _FEWEST_VISITS:
        return Codes.none()
    controlled, varies = _experiment(sampler, policy, states)
    # A continuous input that stays constant during each episode shows just one value for each
    # sampled episode, although it could take any value. So an input that does not change over time
    # is eligible only if its values are integers.
    eligible &= ~controlled & (varies | (seen == seen.round()).all(axis=0))
    chosen: list[int] = []
    values: list[Floats] = []
    for column in sorted(np.flatnonzero(eligible).tolist(), key=lambda j: -counts[j]):
        fits = counts[[*chosen, column]].sum() <= _MOST_CODES
        known = _combinations(rounded[:, chosen])
        if fits and _combinations(rounded[:, [*chosen, column]]) > known:
            chosen.append(column)
            values.append(seen[np.unique(rounded[:, column], return_index=True)[1], column])
    return Codes.of(chosen, values)


def _acts_jaggedly(inputs: Floats, effects: Floats) -> bool:
    """Whether the mean outcome of a step depends on one input in a way that no polynomial fits.

    ``inputs`` holds that input's value in each of n steps. ``effects`` has a row of outcomes for
    each step: its reward, its costs and the change of each input. The test is an F-test for lack of
    fit.

    The absolute reward is tested as a further outcome. If the input is a price, for example, random
    actions may gain as much as they lose at every price. The price then shows in the size of the
    rewards, but not in their mean.
    """
    values, which, counts = np.unique(inputs, return_inverse=True, return_counts=True)
    effects = np.column_stack([effects, np.abs(effects[:, 0])])
    means = (which == np.arange(len(values))[:, None]) @ effects / counts[:, None]
    noise = ((effects - means[which]) ** 2).sum(axis=0) / (len(inputs) - len(values))
    # Skip each effect that the tested input determines exactly, such as the change of the hour when
    # the hour is tested. The reward and the absolute reward are always tested.
    is_step = noise > 1e-12 * effects.var(axis=0)
    is_step[[0, -1]] = True
    degree = min(_SMOOTH_DEGREE, len(values) // 3)
    weights = np.sqrt(counts)[:, None]
    basis = weights * np.vander(values - values.mean(), degree + 1)
    misfit = weights * means - basis @ np.linalg.lstsq(basis, weights * means, rcond=None)[0]
    spare = len(values) - degree - 1
    bound = fdtri(spare, len(inputs) - len(values), 1 - _FALSE_ALARMS / is_step.sum())
    floor = 1e-12 * np.mean(effects**2, axis=0)  # Rounding errors must not count as lack of fit.
    return bool(((misfit**2).sum(axis=0) / spare > bound * noise + floor)[is_step].any())


def _experiment(
    sampler: SimulationSampler, policy: OraclePolicy, states: StateBatch
) -> tuple[Bools, Bools]:
    """Roll out two different first actions from each state, on common random numbers.

    Returns two flags for each network input: whether it differed between the two rollouts, and
    whether it changed over time.
    """
    problem = sampler.problem
    batch = problem.batch_of_values(states.values, states.masks)
    rng = sampler.generator()
    # Pick two different allowed actions in each state: the one with the highest random score, and
    # the one with the lowest. They coincide only if the hard rules leave no choice.
    scores = rng.random(batch.oracle.shape)
    draws = [
        problem.spaces.actions.drawn(batch.oracle.greedy(x), rng.random)
        for x in (scores, 1 - scores)
    ]
    tried = np.ones((len(states), 2), bool)
    reports = sampler.roll_out(
        policy, 0.0, states, np.stack(draws, axis=1), tried, 1, range(1, _LENGTH + 1)
    )

    def inputs_at_ends(report: Branched) -> Array:
        """(states, 2, width) inputs, which are NaN where a rollout has terminated."""
        inputs = np.full((2 * len(states), problem.width), np.nan)
        if len(report.places):
            inputs[report.places] = problem.encoded(report.ends.values, report.ends.masks)
        return inputs.reshape(len(states), 2, -1)

    inputs = np.array(list(map(inputs_at_ends, reports)))
    controlled = (np.abs(inputs[:, :, 0] - inputs[:, :, 1]) > 0).any(axis=(0, 1))
    return controlled, (np.abs(inputs[:, :, 0] - batch.inputs) > 0).any(axis=(0, 1))


def _combinations(columns: Floats) -> int:
    """Count the distinct combinations of values in ``columns``.

    If adding a column does not raise the count, the other columns determine that column's value.
    """
    return len(distinct_rows(columns + 0.0)[0]) if columns.size else 1
