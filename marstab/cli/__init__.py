"""The command `marstab`."""

from marstab.cli.command import main

__all__ = ["main"]
