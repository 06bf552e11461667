"""Keeping the patient's name and ID out of messages, labels and file names."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from dicom_io import Study
from pipeline.evaluation import Findings


class Scrubber:
    def __init__(self, study: Study, folder: Path) -> None:
        """The folder counts too, since it is often named after the patient."""
        identifier = study.attributes.get("PatientID", "").strip()
        words = [identifier, *re.split(r"[\^=\s,]+", study.attributes.get("PatientName", ""))]
        # A lone letter or a short number is too common in other text to stand for anyone.
        words = [word for word in words if len(word) >= (4 if word.isdigit() else 2)]
        if len(folder.parts) > 1:
            words.append(str(folder))
        longest_first = "|".join(map(re.escape, sorted(words, key=len, reverse=True)))
        self._pattern = re.compile(rf"(?<![^\W_])(?:{longest_first or '(?!)'})(?![^\W_])", re.I)

    def __call__(self, value: Any) -> Any:
        """Text, or the text within lists and the values of dictionaries."""
        if isinstance(value, dict):
            return {key: self(each) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return type(value)(map(self, value))
        return self._pattern.sub("[patient]", value) if isinstance(value, str) else value

    def findings(self, findings: Findings) -> Findings:
        plans, how = {}, findings.recomputed
        for number, plan in enumerate(findings.plans, 1):
            label = plan.label if self(plan.label) == plan.label else f"{self(plan.label)} {number}"
            plans[id(plan)] = replace(plan, label=label, notes=self(plan.notes))
        return replace(
            findings,
            plans=tuple(plans.values()),
            comparisons=tuple(
                replace(each, plan=plans[id(each.plan)], reference=plans[id(each.reference)])
                for each in findings.comparisons
            ),
            deliveries=tuple(replace(d, label=self(d.label)) for d in findings.deliveries),
            facts=self(findings.facts),
            recomputed=how and replace(how, plan_label=self(how.plan_label), facts=self(how.facts)),
            anonymous=True,
        )
