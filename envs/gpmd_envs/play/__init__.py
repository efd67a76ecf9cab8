"""The Gymnasium side: spaces, the collector, copies, ``TabularEnv``, and an environment's table.

Imports ``models`` and ``numerics``.
"""
