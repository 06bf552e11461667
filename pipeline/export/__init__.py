"""The results for programs: DICOM, CSV and JSON, written whole or not at all."""

from pipeline.export.anonymous import Scrubber
from pipeline.export.cohort_table import write_cohort_table
from pipeline.export.dicom import (
    DOSE,
    LET,
    PLAN,
    TOTAL_DOSE,
    write_dicom,
    write_recomputed_dose,
)
from pipeline.export.edits import (
    DERIVED_GOALS,
    DIGESTS,
    EDITED_WEIGHTS,
    digests_for_record,
    edited_files,
    save_edited_weights,
    versions_of,
    warn_of_edits,
    write_editable,
)
from pipeline.export.folder import check_writable, clear_leftovers, kept_folders, staged
from pipeline.export.missed_regions import write_missed_regions
from pipeline.export.record import PLAN_RECORD, beamlets_identity, write_record
from pipeline.export.result_tables import write_tables
from pipeline.export.solver_state import (
    SOLVER_STATE,
    Fit,
    SavedPlan,
    layout_digest,
    patient_digest,
    read_solver_state,
    write_solver_state,
)
from pipeline.export.weights import (
    WEIGHTS,
    WeightsTable,
    read_weights,
    write_segments,
    write_weights,
)
