"""Simulators, which step many states at once: the user's batch functions, or an environment.

Imports ``play`` and the layers below it.
"""
