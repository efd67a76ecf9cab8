"""The Gymnasium side: spaces, lanes, ``TabularEnv``, and an environment's table with its check.

Imports ``models`` and ``numerics``.
"""
