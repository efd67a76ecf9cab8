"""The ``gpmd`` command."""

from gpmd_agent.cli.app import main

__all__ = ["main"]
