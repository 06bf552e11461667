"""Keeping the patient's name and ID, and the user's file names, out of what is written."""

import re
import tomllib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from dicom_io import Study
from pipeline.core import PriorCourse, Registration, toml_string
from pipeline.evaluation import Findings

_PATIENT, _FOLDER, _FILE = "[patient]", "[folder]", "[file]"
_OUR_FILES = re.compile(
    r"(beam_model|prescription(_from_reference)?|weights(_edited)?|(plan_)?(report|result)"
    r"|beamlets|spots|solver_state|let|rt(dose(_total)?|plan|struct))(_\d{1,2})?\.(toml|csv|json|html|npz|dcm)"
)
# Folders and files are often called by words that our own sentences need. These name nobody.
_PLAIN = re.compile(
    r"(?i)(ct|dicom|rt|rtdose|rtplan|rtstruct|dvsf|dvh|imrt|vmat|mlc|mu|gy|arc|beam|beamlet|body"
    r"|case|check|cohort|curve|data|dose|edited|export|field|figure|file|fit|fitted|fluence|folder"
    r"|generic|goal|grid|image|input|lung|machine|matrix|model|new|nominal|one|other|out|own"
    r"|patient|phantom|photon|plan|prescription|protocol|proton|recomputed|reference|report|result"
    r"|run|scenario|set|slice|spot|start|stopped|structure|study|table|target|the|water|weight"
    r")s?|.|\d{,3}"
)
_BEFORE, _AFTER = r"(?<![^\W_])", r"(?![^\W_])"
_REST_OF_NAME = r"""[^\s"',;:()/\\]"""
# Names that this run was not given, such as those in the notes of stored beamlets.
_ANY_FILE = re.compile(
    rf"(?<![^\s\"'(])(?:[A-Za-z]:)?(?:[/\\]+{_REST_OF_NAME}+){{2,}}(?<!\.)"
    rf"|[^\s\"',;:()]+\.(?i:dcm|toml|csv|xlsx|xml|zip|mat|np[yz]|mh[ad]|nrrd|nii(?:\.gz)?|h5)\b"
)
_WORD, _DIGEST = re.compile(r"[^\W_]+"), re.compile(r"[0-9a-f]{32,}")


class _Person:
    """The name and the ID, also as a plan's label has them: SmithJ, JSMITH, MRN4471902b."""

    def __init__(self, study: Study) -> None:
        identifier = study.attributes.get("PatientID", "").strip()
        name = study.attributes.get("PatientName", "")
        whole = [identifier, *re.split(r"[\^=\s,]+", name)]
        # Either half of Smith-Jones, OBrien for O'Brien, and an ID without its prefix or dashes.
        parts = [*_WORD.findall(name), *re.findall(r"[1-9]\d{4,}", identifier)]
        parts += ["".join(_WORD.findall(each)) for each in whole]
        parts = [each for each in parts if not _PLAIN.fullmatch(each)]
        parts = [each for each in parts if len(each) > 2 or not each.isascii()]
        # A lone letter or a short number is too common in other text to stand for anyone.
        whole = [word for word in whole if len(word) >= (4 if word.isdigit() else 2)]
        self._alone = re.compile(f"{_BEFORE}{_any_of({*whole, *parts})}{_AFTER}", re.I)
        long = [each for each in parts if len(each) >= 4 + each.isdigit() or not each.isascii()]
        capitalised = _any_of(each.capitalize() for each in parts if each.isalpha())
        self._within = re.compile(rf"(?i:{_any_of(long)})|{capitalised}(?![a-z])")
        longer = _any_of(each for each in long if len(each) > 4)
        self._with_initial = re.compile(f".{longer}|{longer}.", re.I)

    def removed_from(self, text: str) -> str:
        return _WORD.sub(self._word, self._alone.sub(_PATIENT, text))

    def _word(self, found: re.Match[str]) -> str:
        word = found[0]
        # Our own words can hold a name, as "plane" does Lane.
        if re.fullmatch(r"[A-Z]?[a-z]+", word):
            is_named = self._with_initial.fullmatch(word) and not _PLAIN.fullmatch(word)
        else:
            is_named = self._within.search(word) and not _DIGEST.fullmatch(word)
        return _PATIENT if is_named else word


class Scrubber:
    def __init__(
        self,
        study: Study,
        paths: Iterable[Path],
        stems: Iterable[str],
        labels: Mapping[str, str],
        roi_names: Collection[str],
    ) -> None:
        """`paths` are all the user's files and folders, `stems` the parts of their names that can
        stand alone, and `labels` gives plans other ones. ROI names stay."""
        self._person = _Person(study)
        given = set(paths)
        self._parts = {part for path in given for part in path.parts if part != path.anchor}
        names = {*(path.name for path in given), *stems} - {"", "..", *roi_names}
        self._labels = dict(labels)
        self._stand_ins = {
            name: self._labels.get(name, _FILE)
            for name in (*names, *labels)
            if not _PLAIN.fullmatch(name) and not _OUR_FILES.fullmatch(name)
            if name not in roi_names
        }

    def __call__(self, value: Any) -> Any:
        """Text, or the text within lists and the values of dictionaries."""
        if isinstance(value, dict):
            return {key: self(each) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return type(value)(map(self, value))
        return self._text(value) if isinstance(value, str) else value

    def _text(self, text: str) -> str:
        # An export has thousands of names, so only those in this text go into a pattern.
        part = _any_of(each for each in self._parts if each in text)
        last = rf"{part}(?!\.?[\w-])|{_REST_OF_NAME}*"
        path = rf"(?:[A-Za-z]:)?[/\\]*{_BEFORE}(?:{part}[/\\]+)+({last})"
        text = re.sub(path, _without_folders, text)
        name = _any_of(each for each in self._stand_ins if each in text)
        text = re.sub(f"{_BEFORE}{name}{_AFTER}", lambda found: self._stand_ins[found[0]], text)
        text = _ANY_FILE.sub(lambda found: found[0] if _is_ours(found[0]) else _FILE, text)
        return self._person.removed_from(text)

    def label(self, label: str) -> str:
        return self._labels.get(label) or self._text(label)

    def beam_model(self, toml: str) -> str:
        """A model that was given without a name took that of its file."""

        def renamed(line: re.Match[str]) -> str:
            return f"name = {toml_string(self(tomllib.loads(line[0])['name']))}"

        return re.sub(r'(?m)^name = (".*")$', renamed, toml)

    def findings(self, findings: Findings) -> Findings:
        plans: dict[int, Any] = {}
        for number, plan in enumerate(findings.plans, 1):
            label = self.label(plan.label)
            if any(label == each.label for each in plans.values()):
                label += f" ({number})"
            scenarios = tuple(
                each if self(each.name) == each.name else replace(each, name=f"scenario {place}")
                for place, each in enumerate(plan.scenarios)
            )
            plans[id(plan)] = replace(
                plan, label=label, notes=self(plan.notes), scenarios=scenarios
            )
        if how := findings.recomputed:
            texts = "plan_label", "facts", "caveats", "fitted_earlier"
            said = {name: self(getattr(how, name)) for name in texts}
            how = replace(how, **said)
        if priors := findings.priors:
            courses = (replace(each, course=self._course(each.course)) for each in priors.courses)
            priors = replace(priors, courses=tuple(courses))
        if scan := findings.earlier_scan:
            scan = replace(scan, registration=self._registration(scan.registration))
        return replace(
            findings,
            priors=priors,
            earlier_scan=scan,
            plans=tuple(plans.values()),
            comparisons=tuple(
                replace(each, plan=plans[id(each.plan)], reference=plans[id(each.reference)])
                for each in findings.comparisons
            ),
            deliveries=tuple(replace(d, label=self(d.label)) for d in findings.deliveries),
            facts=self(findings.facts),
            recomputed=how,
            anonymous=True,
        )

    def _course(self, course: PriorCourse) -> PriorCourse:
        registration = course.registration and self._registration(course.registration)
        dose = replace(course.dose, notes=self(course.dose.notes))
        return replace(course, dose=dose, registration=registration)

    def _registration(self, registration: Registration) -> Registration:
        return replace(registration, source=self(registration.source))


def _any_of(words: Iterable[str]) -> str:
    return f"(?:{'|'.join(map(re.escape, sorted(words, key=len, reverse=True))) or '(?!)'})"


def _without_folders(path: re.Match[str]) -> str:
    name = path[1].removesuffix(".")
    return f"{_FOLDER}/{path[1]}" if _OUR_FILES.fullmatch(name) else _FILE + path[1][len(name) :]


def _is_ours(name: str) -> bool:
    return bool(_OUR_FILES.fullmatch(name.removeprefix(f"{_FOLDER}/")))
