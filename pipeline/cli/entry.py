"""One command line, from its words to its exit status."""

import io
import sys
from collections.abc import Sequence

from pipeline.cli.arguments import parse_arguments

_ABORTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack an ROI's letters
    arguments = parse_arguments(sys.argv[1:] if argv is None else argv)
    try:
        # Only now: the stages take a second to import, which --help should not wait for.
        from pipeline.cli.commands import run_command

        return run_command(arguments)
    except KeyboardInterrupt:
        print("Aborted. Earlier results are as they were.", file=sys.stderr)
        return _ABORTED
