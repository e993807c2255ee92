"""The commands, and what the terminal shows.

Takes a command line, and gives text and an exit status. May import every other package.
"""

from rpinn.cli.command import main

__all__ = ["main"]
