"""One patient in a process of its own, so that a crash or a kill costs no other."""

import json
import os
import subprocess
import sys
import threading
from dataclasses import asdict
from pathlib import Path

from dicom_io import InputError
from pipeline._options import SolverOptions
from pipeline._request import PlanRequest

_PATHS = ("patient_dir", "prescription", "structures", "beamlets", "out")
_BAD_INPUT = 2


def as_job(request: PlanRequest) -> str:
    return json.dumps(asdict(request), default=str)


def plan_apart(job: str) -> str:
    """Why the patient could not be planned; empty if the results were written."""
    search_path = [str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join(search_path),
        "PYTHONIOENCODING": "utf-8:backslashreplace",
        "OPENBLAS_NUM_THREADS": "1",
    }
    with subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        env=environment,
    ) as process:
        assert process.stdin is not None and process.stderr is not None
        try:
            os.write(process.stdin.fileno(), f"{job}\n".encode())
        except OSError:
            process.kill()
        lines = process.stderr.read().decode(errors="replace").strip().splitlines()
        status = process.wait()
    if status == 0:
        return ""
    if status == _BAD_INPUT and lines:
        return json.loads(lines[-1])
    if status == 1 and lines:
        return f"A fault in this program: {lines[-1]}. Plan this patient alone to see more."
    return (
        f"Its process was killed (status {status}), perhaps for lack of memory. Try fewer --jobs."
    )


def _serve() -> int:
    fields = json.loads(sys.stdin.readline())
    threading.Thread(target=_end_with_parent, daemon=True).start()
    fields |= {key: Path(fields[key]) for key in _PATHS if fields[key]}
    fields["references"] = tuple(map(Path, fields["references"]))
    fields["options"] = SolverOptions(**fields["options"])

    from pipeline._progress import Progress
    from pipeline._run import run_plan

    try:
        run_plan(PlanRequest(**fields), Progress())
    except (InputError, MemoryError) as error:
        reason = str(error) if isinstance(error, InputError) else "It does not fit in memory."
        print(f"\n{json.dumps(reason)}", file=sys.stderr)
        return _BAD_INPUT
    return 0


def _end_with_parent() -> None:
    """An orphan would go on to write results while the next run writes the same ones."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    sys.exit(_serve())
