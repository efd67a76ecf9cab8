"""The ``gpmd`` command, which parses flags, calls an entry point, and prints and plots the result.

This package may import any other layer. Only ``__main__`` imports it.
"""

from gpmd_agent.cli.app import main

__all__ = ["main"]
