"""A job per patient: its request, its results folder, and whether that is still valid."""

import hashlib
import json
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from dicom_io import RECORD, RESULTS, VERSION, InputError, own_files
from pipeline.export import WEIGHTS, kept_folders
from pipeline.prescription import read_prescription, usual_prescription
from pipeline.workflows.request import PlanRequest

SUMMARY_NAMES = ("cohort.csv", "cohort.html")


def patient_requests(folders: Sequence[Path], shared: PlanRequest, out: Path) -> list[PlanRequest]:
    """With absolute paths, so that they mean the same on any worker. `folders` are resolved."""
    uses = Counter([*(folder.name.casefold() for folder in folders), *SUMMARY_NAMES])
    requests = []
    for folder in folders:
        source = _digest(str(folder))[:8]
        name = f"patient-{source}" if shared.anonymous else folder.name
        earlier = _stamp(out / name).get("source", source)
        if not shared.anonymous and (uses[name.casefold()] > 1 or earlier != source or not name):
            name = f"{name}-{source}"
        request = replace(_located(shared, folder), out=out / name, threads=shared.threads or 1)
        if isinstance(study := shared.start_from, Path) and _is_study(study, out):
            request = replace(request, start_from=study.absolute() / name)
        requests.append(
            replace(request, stamp={"source": source, "inputs": _fingerprint(request, out)})
        )
    return requests


def _is_study(folder: Path, out: Path) -> bool:
    return folder.resolve() == out or (folder / SUMMARY_NAMES[0]).is_file()


def is_current(request: PlanRequest) -> bool:
    out = request.out_dir
    return _stamp(out) == request.stamp and all((out / name).is_file() for name in own_files(out))


def kept_plan(request: PlanRequest) -> Path | None:
    """The results of this very request, if they could not move into its folder."""
    found = [each for each in kept_folders(request.out_dir) if _stamp(each) == request.stamp]
    return found[-1] if found else None


def input_files(folder: Path, out: Path) -> Iterator[Path]:
    """Every file below a folder, or the one file, apart from results and hidden files."""
    if not folder.is_dir():
        yield folder
    seen = {out, (folder / RESULTS).resolve()}
    for parent, folders, files in os.walk(folder, followlinks=True):
        if (real := Path(parent).resolve()) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        written = own_files(real)
        yield from (
            Path(parent, n) for n in sorted(files) if not n.startswith(".") and n not in written
        )


def _located(shared: PlanRequest, folder: Path) -> PlanRequest:
    def own(path: Any) -> Any:
        """A relative path means each patient's own file. Without one, it means the shared file."""
        if path is None:
            return None
        return path.absolute() if path.exists() and not (folder / path).exists() else folder / path

    def common(path: Any) -> Any:
        """The other way round, for what a study usually shares."""
        return path.absolute() if isinstance(path, Path) and path.exists() else own(path)

    return replace(
        shared,
        patient_dir=folder,
        prescription=common(shared.prescription),
        beam_model=common(shared.beam_model),
        from_plan=own(shared.from_plan),
        beamlets=own(shared.beamlets),
        structures=own(shared.structures),
        registration=own(reg) if isinstance(reg := shared.registration, Path) else reg,
        start_from=own(shared.start_from),
        references=tuple(map(own, shared.references)),
    )


def _fingerprint(request: PlanRequest, out: Path) -> str:
    """Of the options, and of each input file's name, size and time."""
    roots, texts = [request.patient_dir, *request.named_paths], []
    with suppress(InputError, OSError):  # planning the patient will report it
        given = request.prescription
        path = given if isinstance(given, Path) else usual_prescription(request.patient_dir)
        texts.append(path.read_bytes())  # a goal can change within one tick of a coarse clock
        read = read_prescription(path, request.sheet)
        texts += [read.protocol.read_bytes()] if read.protocol else []
        named = (path for prior in read.priors for path in (prior.dose, prior.registration))
        roots += [path for path in named if isinstance(path, Path)]
        roots += [each for each in (read.engine.beam_model, read.engine.ct_curve) if each]
    start = request.start_from
    if isinstance(start, Path) and start.resolve() != request.out_dir:  # or no run would stay valid
        roots.append(start / WEIGHTS)
    files = []
    for file in dict.fromkeys(file for root in roots for file in input_files(root, out)):
        with suppress(OSError):
            files.append((str(file), (stat := file.stat()).st_size, stat.st_mtime_ns))
    return _digest(ascii((VERSION, asdict(request), texts, files)))


def _stamp(folder: Path) -> dict[str, str]:
    try:
        return dict(json.loads((folder / RECORD).read_text(encoding="utf-8"))["cohort"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()
