"""Compiled kernels on plain arrays: alias tables, the simulator, and the evaluation of a chain.

The package imports only ``checks``, and knows no model class, file or environment.
"""
