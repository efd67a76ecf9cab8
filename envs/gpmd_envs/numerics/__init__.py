"""Compiled kernels on plain arrays: alias tables, sampling, policy evaluation and projection.

Of the rest of ``gpmd_envs``, this package imports only ``checks``. It does not depend on any model
class, file format or environment.
"""
