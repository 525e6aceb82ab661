"""The command: arguments and messages."""

from .command import main

__all__ = ["main"]
