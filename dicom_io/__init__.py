"""DICOM radiotherapy objects as plain typed values, and back. It knows nothing of planning.

The names in `__all__` are public. The others are what `pipeline` builds on, and may change.
"""

from dicom_io.api import checked_values, python_warnings, read_dose, read_patient, write_dose
from dicom_io.errors import InputError, Warn
from dicom_io.grid import Grid, box_of, same_grid, to_patient_axes
from dicom_io.limits import (
    MOST_BEAMLETS,
    MOST_NESTING,
    MOST_VOXELS,
    available_bytes,
    require_at_most,
    require_bytes,
    require_grid_size,
    require_memory,
    require_room,
)
from dicom_io.objects import Contour, CtSeries, CtVolume, Dose, Roi, StructureSet, Study
from dicom_io.reading.archive import file_exists, is_zip, members, read_start, same_content
from dicom_io.reading.ct import (
    count_images,
    describe_series,
    group_by_series,
    read_ct_volume,
    select_ct,
)
from dicom_io.reading.dose import read_dose_file, read_dose_planes
from dicom_io.reading.dose_summary import DoseSummary, read_dose_summary
from dicom_io.reading.file import is_dicom
from dicom_io.reading.folder import (
    BEAM_MODEL,
    BEAMLETS,
    PRODUCT,
    RECORD,
    RESULTS,
    STAGING_PREFIX,
    explain_bare_names,
    find_dicom,
    is_abandoned,
    own_files,
    results_folder,
    staging_name,
)
from dicom_io.reading.patient import Patient, open_patient
from dicom_io.reading.plans.ions import BeamSetup, read_ion_plan
from dicom_io.reading.plans.photons import Mlc, PhotonBeam, read_photon_plan
from dicom_io.reading.plans.summary import (
    FractionGroup,
    PlanSummary,
    PrescribedDose,
    describe_groups,
    read_plan_summary,
)
from dicom_io.reading.registration import read_registration
from dicom_io.reading.scan import Header, Inventory, scan
from dicom_io.reading.stored_dvhs import StoredDvh, read_stored_dvhs
from dicom_io.reading.understood import check_fields
from dicom_io.rigid import Rigid
from dicom_io.version import VERSION
from dicom_io.writing.common import fitted_text, new_uid, save
from dicom_io.writing.ct import write_ct
from dicom_io.writing.dose import DvhCurve, StoredDose, quantise, write_dose_file
from dicom_io.writing.ion_plan import PROTON, EnergyLayer, Ion, IonBeam
from dicom_io.writing.plan import write_plan
from dicom_io.writing.references import DosePoint
from dicom_io.writing.structure_set import write_structure_set

__all__ = ["Dose", "Grid", "InputError", "Patient", "read_dose", "read_patient", "write_dose"]
