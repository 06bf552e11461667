"""How many MU a plan may take, and what is said of those that it took."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dicom_io import InputError
from pipeline.core import ClinicPlan, MachinePlan
from pipeline.engines.photons.leaves.track import Track

# The MU that a plan keeps within, if its goals allow: as a share of the clinic's or, with no plan
# to go by, for each Gy that is prescribed. Then how many times that it may take, if they do not.
_OF_CLINICS, _ARCS_MU_PER_GY, _FIELDS_MU_PER_GY, _EASED = 1.08, 350, 480, 2.0
_BINDING, _ROOM_FOR_LEAVES = 0.002, 2.5


@dataclass(frozen=True)
class Budget:
    usual_mu: float
    """Over the whole course."""
    eased: float
    """How many times `usual_mu` the goals may take, if they need it."""
    clinic: ClinicPlan | None
    most_mu: float = math.inf
    """The prescription's `max_mu`, over the whole course. No plan passes it."""

    @classmethod
    def of(
        cls,
        tracks: Sequence[Track],
        prescribed_gy: float,
        clinic: ClinicPlan | None,
        max_mu: float | None = None,
    ) -> "Budget":
        """`max_mu` is for one fraction."""
        usual = cls._usual(tracks, prescribed_gy, clinic)
        return replace(usual, most_mu=(max_mu or math.inf) * tracks[0].beam.fractions)

    def share(self, eased: bool) -> float:
        """The most of `usual_mu` that the solver may choose."""
        return min(self.eased if eased else 1.0, (1 - _BINDING) * self.most_mu / self.usual_mu)

    @classmethod
    def _usual(
        cls, tracks: Sequence[Track], prescribed_gy: float, clinic: ClinicPlan | None
    ) -> "Budget":
        per_gy = _ARCS_MU_PER_GY if all(each.is_arc for each in tracks) else _FIELDS_MU_PER_GY
        # The parts of a split beam take their turns, and so do isocentres.
        paths = {each.beam.angles_deg.tobytes() for each in tracks}
        places = {each.beam.isocentre_xyz_mm for each in tracks}
        plain_mu = per_gy * prescribed_gy * max(len(tracks) / len(paths), len(places))
        if clinic is None:
            return cls(plain_mu, _EASED, None)
        usual_mu = _OF_CLINICS * clinic.dose_ratio * float(clinic.plan.segment_mu.sum())
        return cls(usual_mu, _EASED * max(plain_mu / usual_mu, 1), clinic)

    def doubts(self, plan: MachinePlan, share: float) -> list[str]:
        """`share` is that of `usual_mu` which the solver chose."""
        mu, said = sum(beam.mu for beam in plan.beams), []
        times = plan.segment_mu.sum() / self.usual_mu * (_OF_CLINICS if self.clinic else 1)
        usual = "the usual most for its dose"
        if self.clinic:
            ratio = self.clinic.dose_ratio
            usual = f"those of {self.clinic.plan.label}"
            usual += f", scaled by {ratio:.2f} to this course's dose" * (ratio != 1)
        taken = f"This plan takes {mu:,.0f} MU a fraction, which is {times:.2f} times {usual}"
        if share * self.usual_mu > self.most_mu * (1 - 2 * _BINDING):
            said.append(
                f"This plan takes all of max_mu, {mu:,.0f} MU a fraction, so MU may limit it."
            )
        elif share > self.eased * (1 - _BINDING):
            said.append(f"{taken}. That is all that it may take, so MU may be what a goal lacks.")
        elif share > 1:
            said.append(f"{taken}. Its goals were not met with fewer.")
        elif share > 1 - _BINDING:
            said.append(f"{taken}. That is its whole budget, unless a goal needs more.")
        for beam in plan.beams:
            turns_deg = np.abs(np.diff(beam.angles_deg[:, 0]))
            most = (beam.mu * np.diff(beam.delivered) / turns_deg).max() if beam.is_arc else 0
            if most > plan.limits.most_mu_deg:
                said.append(
                    f"Arc {beam.number} gives up to {most:,.0f} MU in one degree, and the machine "
                    f"gives {plan.limits.most_mu_deg:g}. Plan with longer arcs, or more of them."
                )
        return said


def require_least_mu(tracks: Sequence[Track], max_mu: float | None, source: str) -> None:
    """An arc cannot turn with less than its least dose rate, and its leaves take time as well."""
    least_mu = _ROOM_FOR_LEAVES * sum(each.least_mu / each.beam.fractions for each in tracks)
    if max_mu is not None and max_mu < least_mu:
        raise InputError(
            f"{source}: max_mu is {max_mu:g}, but these arcs need {math.ceil(least_mu)} MU at the "
            "machine's least dose rate. Allow more, or give fewer or shorter arcs."
        )
