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

_MOST_CODES = 100  # The most one-hot inputs that are added in all.
_FEWEST_VISITS = 10  # On average, each value of a coded input was seen at least this often.
_DIGITS = 4  # Values that agree to this many digits of an input's spread count as one value.
_SMOOTH_DEGREE = 4  # A polynomial of at most this degree counts as a smooth curve.
_FALSE_ALARMS = 1e-3  # The chance that noise makes a smooth input seem jagged.
_STATES = 200  # The most start states of ``_experiment``.
_LENGTH = 8  # The steps of each rollout in ``_experiment``.
_MOST_SHARE = 0.02  # The experiment takes at most this share of the spare steps.


def found_codes(
    sampler: SimulationSampler, policy: OraclePolicy, states: StateBatch, spare: float
) -> Codes:
    """Choose the inputs that get one-hot codes, from the steps of the first ``sampler.walk``.

    ``states`` are states that the walk has visited. ``spare`` is the number of steps that the step
    limit has room for.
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
    # A continuous input that is constant within an episode only seems to have few values.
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
    """Whether a polynomial in the (n,) ``inputs`` fails to explain the means of some effect.

    ``effects`` has a row for each step, with its reward, its costs and the change of each input.
    The test is an F-test for lack of fit. The absolute reward counts as a further effect, since
    random actions may gain and lose equally much at any price.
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
    """Flag the inputs that the first action moves, and the inputs that change over time."""
    problem = sampler.problem
    batch = problem.batch_of_values(states.values, states.masks)
    rng = sampler.generator()
    # The greedy actions for opposite random scores differ wherever the rules leave a choice.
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
    """The number of distinct rows. A column that does not raise this number is redundant."""
    return len(distinct_rows(columns + 0.0)[0]) if columns.size else 1
