"""Compiled kernels on plain arrays: alias tables, the simulator, and the solvers for a chain.

Imports only ``checks``. It knows no model class, file or environment.
"""
