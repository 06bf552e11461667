"""`python -m pipeline`, also installed as `dvsf`."""

import io
import sys
from collections.abc import Sequence

from dicom_io import InputError
from pipeline import _commands
from pipeline._arguments import parse_arguments
from pipeline._progress import progress_on_stderr

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command line, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack an ROI's letters
    arguments = parse_arguments(sys.argv[1:] if argv is None else argv)
    try:
        return getattr(_commands, arguments.command)(arguments, progress_on_stderr())
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return _commands.BAD_INPUT
    except MemoryError as error:
        size = f" ({error})" if str(error) else ""
        remedy = "Use a coarser grid, fewer beamlets or more memory."
        print(f"error: this case does not fit in memory{size}. {remedy}", file=sys.stderr)
        return _commands.BAD_INPUT
    except KeyboardInterrupt:
        print("Aborted. Earlier results are as they were.", file=sys.stderr)
        return _commands.ABORTED


if __name__ == "__main__":
    sys.exit(main())
