"""How many problems are drawn, and helpers for drawing them."""

import os

# Set GPMD_DRAWS=10 to draw ten times as many problems. A problem depends only on its seed.
FACTOR = float(os.environ.get("GPMD_DRAWS", 1))


def seeds(count):
    return range(round(count * FACTOR))


def pick(rng, *options):
    return options[rng.integers(len(options))]


def sample(probabilities, rng):
    """One column for each row of probabilities."""
    drawn = rng.random((len(probabilities), 1))
    return (drawn >= probabilities.cumsum(axis=1)[:, :-1]).sum(axis=1)
