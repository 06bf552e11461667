"""The command line: arguments in, text out."""

from pipeline.cli.entry import main
