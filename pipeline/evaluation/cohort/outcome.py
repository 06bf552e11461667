"""What became of one patient."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class PatientOutcome:
    name: str
    """Unique in the study, and the name of `folder`."""
    folder: Path
    """The patient's results."""
    failure: str = ""
    """Why there is no plan. Whatever `folder` then holds is from an earlier run."""
    skipped: bool = False
    """Whether an earlier run's results were still valid."""
