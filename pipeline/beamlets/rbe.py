"""A constant RBE, applied once."""

from dataclasses import replace

import numpy as np

from dicom_io import Warn
from pipeline.core import PROTON_RBE, Influence, Matrix, Prescription


def with_rbe(influence: Influence, prescription: Prescription, warn: Warn) -> Influence:
    """Multiplies the matrices in place, unless they are RBE-weighted already."""
    rbe = prescription.rbe
    if rbe is None and prescription.weighted and influence.rbe is None:
        rbe = _implied_rbe(influence, warn)
    if rbe is None:
        return influence
    if influence.rbe is not None:
        if not np.isclose(influence.rbe, rbe):
            factor = f", by {influence.rbe:g}" if influence.rbe != 1 else ""
            warn(
                f"The beamlets are RBE-weighted already{factor}, so the prescription's RBE of "
                f"{rbe:g} was not applied."
            )
        return influence
    if not isinstance(influence.operator, Matrix):
        if rbe != 1:
            warn(f"These beams are photons, so the prescription's RBE of {rbe:g} was not applied.")
        return influence
    for matrix in influence.matrices:
        np.multiply(matrix.values, rbe, out=matrix.values)
    return replace(influence, rbe=float(rbe))


def _implied_rbe(influence: Influence, warn: Warn) -> float | None:
    if influence.radiations == {"protons"}:
        warn(
            f"The prescription is in Gy(RBE) and gives no `rbe`, so the protons' physical dose was "
            f"multiplied by {PROTON_RBE:g}, for every goal."
        )
        return PROTON_RBE
    if influence.radiations != {"photons"}:
        warn(
            "The prescription is in Gy(RBE), but the beamlets are physical dose of "
            f"{' and '.join(sorted(influence.radiations)) or 'an unknown radiation'}, and no RBE "
            f"was applied. Add a line such as rbe = {PROTON_RBE:g}, or rbe = 1 if none is due."
        )
    return None
