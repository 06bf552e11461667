"""A constant RBE, applied once."""

from dataclasses import replace

import numpy as np

from dicom_io import Warn
from pipeline.core import Influence, Prescription


def with_rbe(influence: Influence, prescription: Prescription, warn: Warn) -> Influence:
    """Multiplies the matrices in place, unless they are RBE-weighted already."""
    if prescription.rbe is None:
        return influence
    if influence.rbe is not None:
        if not np.isclose(influence.rbe, prescription.rbe):
            factor = f", by {influence.rbe:g}" if influence.rbe != 1 else ""
            warn(
                f"The beamlets are RBE-weighted already{factor}, so the prescription's RBE of "
                f"{prescription.rbe:g} was not applied."
            )
        return influence
    for matrix in influence.matrices:
        np.multiply(matrix.values, prescription.rbe, out=matrix.values)
    return replace(influence, rbe=float(prescription.rbe))
