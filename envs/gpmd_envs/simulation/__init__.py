"""Simulators that step many states at once, using batch functions or an ordinary environment.

This package imports ``play`` and the layers below ``play``.
"""
