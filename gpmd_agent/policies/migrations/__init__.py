"""Converts the content of an older file to the current format, one version at a time.

Only this package knows what older files held. The code that restores a policy reads only the
current version, and treats a missing key as damage.
"""

from gpmd_agent.policies.migrations.version_1 import from_version_1
from gpmd_agent.policies.migrations.version_2 import from_version_2
from gpmd_agent.policies.migrations.version_3 import from_version_3
from gpmd_agent.policies.migrations.version_4 import from_version_4
from gpmd_envs.numerics.arrays import State

_STEPS = (from_version_1, from_version_2, from_version_3, from_version_4)


def migrated(content: State, version: int) -> State:
    """Return the ``content`` of a file of this ``version``, converted to the current version."""
    for step in _STEPS[max(version, 1) - 1 :]:
        content = step(content)
    return content
