"""How bad and doubtful input is reported."""

from collections.abc import Callable

Warn = Callable[[str], None]
"""Receives one full sentence about input that was usable but doubtful."""


class InputError(Exception):
    """The input cannot be used. The message names the file, the cause and the remedy."""
