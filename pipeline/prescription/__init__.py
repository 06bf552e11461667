"""From TOML or a sheet to a `Prescription`, and back."""

from pipeline.prescription.document import prescription_from
from pipeline.prescription.draft import EditedPrescription, GoalLine
from pipeline.prescription.files import (
    PRESCRIPTION,
    read_document,
    read_prescription,
    usual_prescription,
)
from pipeline.prescription.spelling import is_weighted
from pipeline.prescription.wording import (
    echo_goal,
    metric_words,
    parse_goal,
    parse_metric,
    reworded,
    word_goal,
)
from pipeline.prescription.writing import beams_text, prescription_text
