"""What `--anonymous` has to keep out of a run's results."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from dicom_io import RECORD, InputError, Warn, file_exists, is_zip, members
from pipeline.core import Influence
from pipeline.evaluation import Findings
from pipeline.export import Scrubber
from pipeline.workflows.inputs import Inputs
from pipeline.workflows.references.labels import names_from
from pipeline.workflows.request import Request

# How an engine's notes cite a file, or a dose or a model that can be called after one.
_CITES_A_NAME = re.compile(r"^Beam model:|^Fitted to the dose of|[/\\].*: |\.\w+: ")


def scrubber_for(request: Request, inputs: Inputs) -> Scrubber:
    patient, start = inputs.case.patient, getattr(request, "start_from", None)
    doses = [path for each in inputs.references for path in each.paths]
    # A prescription that came from no file has words for its source, such as "none".
    named = [path for path in inputs.paths if path.exists() or file_exists(path)]
    named += [request.patient_dir, *request.named_paths, *doses]
    named += [start] if isinstance(start, Path) else []
    named += [header.path for header in patient.inventory.plans]
    named = [form for path in named for form in (path, path.resolve())]
    named += [each.dose.resolve() for each in inputs.case.prescription.priors]
    doses += [path for each in inputs.case.priors for path in each.dose.paths]
    beside = [path.absolute().parent for path in doses]
    stems = [_stem(path) for path in (*named, *beside)]
    below = [path for root in (request.patient_dir, *request.named_paths) for path in _below(root)]
    paths = [*named, *beside, *below, request.out_dir, request.out_dir.resolve()]
    rois = {structure.name for structure in (*patient.structures, *inputs.case.structures)}
    rois |= inputs.case.named.keys()
    scrub = Scrubber(patient.study, paths, stems, {}, rois)
    labels = {
        each.label: f"Reference {number}"
        for number, each in enumerate(inputs.references, 1)
        # A label that was shortened can hold half a name, which no search would find.
        if scrub(each.label) != each.label
        or "…" in each.label
        or _is_named_after(each.label, each.paths)
    }
    return Scrubber(patient.study, paths, stems, labels, rois)


def without_stored_names(findings: Findings, beamlets: Influence) -> Findings:
    """Stored beamlets' notes cite the files of an earlier run, whose names this one cannot know."""
    notes = [note for note in beamlets.notes if not _CITES_A_NAME.search(note)]
    if beamlets.model or len(notes) == len(beamlets.notes):  # only an engine names a model
        return findings
    notes.append("Notes that name files are left out here, and are with the beamlets.")
    return replace(findings, facts=findings.facts | {"Dose model": " ".join(notes)})


def warn_of_earlier_names(out: Path, records: Iterable[Path], warn: Warn) -> None:
    """For an anonymous run. `records` are of the runs whose files stay in `out` itself."""
    if not all(map(_was_anonymous, (*records, *out.glob(f"*/{RECORD}")))):
        warn(
            "Files of an earlier run stay in the results folder, and may hold names. For a folder "
            "that holds none, choose an empty one with --out."
        )


def _was_anonymous(record: Path) -> bool:
    with suppress(OSError, ValueError, KeyError, TypeError):
        return bool(json.loads(record.read_bytes())["options"]["anonymous"])
    return False


def _is_named_after(label: str, paths: Sequence[Path]) -> bool:
    names = {name for path in paths for name in names_from(path)}
    return re.sub(r"(, RBE|, physical)?( \(\d+\))?$", "", label) in names


def _stem(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem


def _below(root: Path) -> Iterator[Path]:
    with suppress(OSError):
        for path in (root, *root.rglob("*")):
            yield path
            with suppress(InputError):
                yield from members(path) if is_zip(path) else ()
