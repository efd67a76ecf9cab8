"""The tasks behind the ``gpmd/...`` ids, one to a file.

May import all the rest of ``gpmd_envs``. Only Gymnasium's registry imports a task.
"""
