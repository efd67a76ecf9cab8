"""The ``gpmd`` command: it parses, calls an entry point, prints and plots.

May import everything. Only ``__main__`` imports it.
"""

from gpmd_agent.cli.app import main

__all__ = ["main"]
