"""The `pss` command."""

from pss._cli.commands import main

__all__ = ["main"]
