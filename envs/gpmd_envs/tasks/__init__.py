"""The tasks behind the ``gpmd/...`` environment ids.

A task may import any other part of ``gpmd_envs``. Only Gymnasium's registry imports a task.
"""
