import os
from functools import cache

import pytest

# Test processes run side by side, and idle BLAS threads would spin on each other's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def model():
    """The model of an environment id, read once."""
    from gpmd_envs import TabularMDP

    return cache(TabularMDP.from_env)


@pytest.fixture(scope="session")
def sepsis():
    import gymnasium as gym

    return gym.make("icu_sepsis:Sepsis/ICU-Sepsis-v2")
