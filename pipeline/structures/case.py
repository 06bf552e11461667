"""A patient and a prescription that fit each other."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations

from dicom_io import Grid, InputError, Warn
from pipeline.core import Goal, Prescription, PriorCourse, one_message
from pipeline.structures.anatomy import Anatomy
from pipeline.structures.derived.indices import with_places_of_indices
from pipeline.structures.derived.spill import Spills
from pipeline.structures.lookup import (
    check_volumes,
    find_structure,
    find_structures,
    with_described,
    with_names_completed,
    without_absent,
)
from pipeline.structures.sense import doubts
from pipeline.structures.structure import Structure, find_body, find_targets
from pipeline.structures.total import PriorSum, TotalRegion


@dataclass(frozen=True)
class Case:
    patient: Anatomy
    prescription: Prescription
    named: dict[str, Structure]
    """The structure behind each name, keyed as the user typed it."""
    priors: tuple[PriorCourse, ...] = ()
    _totals: dict[tuple[object, ...], TotalRegion] = field(default_factory=dict, compare=False)
    """Kept for speed. A copy of the case shares them."""

    def total_region(self, goal: Goal, grid: Grid) -> TotalRegion:
        """Where a total goal is measured, for a new dose on that grid."""
        structure = self.named[goal.structure]
        forgiven = [each.recovery.get(structure.name, 0) * bool(goal.scale) for each in self.priors]
        priors = PriorSum(self.priors, tuple(1 - each for each in forgiven), goal.scale)
        if (key := (structure, grid, priors)) not in self._totals:
            self._totals[key] = TotalRegion(structure.shape, grid, priors)
        return self._totals[key]

    @cached_property
    def structures(self) -> tuple[Structure, ...]:
        """The ROIs, then what the prescription makes of them."""
        return tuple(dict.fromkeys([*self.patient.structures, *self.named.values()]))

    @cached_property
    def targets_gy(self) -> dict[str, float]:
        """The prescribed dose by the structure's own name."""
        return {self.named[name].name: dose_gy for name, dose_gy in self.typed_targets_gy.items()}

    @property
    def typed_targets_gy(self) -> dict[str, float]:
        """The same, by the name that the user typed."""
        return self.prescription.targets_gy({name: e.volume_cc for name, e in self.named.items()})

    @property
    def body(self) -> Structure | None:
        return find_body(self.patient.structures)

    @cached_property
    def spills(self) -> dict[str, Structure]:
        """By a target's name, the part of the body whose dose is its spill.

        A target that has all of the body to itself is left out, unless a goal has that part.
        """
        if (body := self.body) is None:
            return {}
        by_name = {each.name: each for each in self.named.values()}
        spills = Spills(body, {by_name[name]: gy for name, gy in self.targets_gy.items()})
        of_goals = {
            self.named[goal.subject].name: self.named[goal.structure]
            for goal in self.prescription.goals
            if goal.index and goal.formula and not goal.index.stated
            if goal.structure != goal.subject
        }
        others = (by_name[name] for name in self.targets_gy if name not in of_goals)
        found = {each.name: spills.of(each) for each in others if spills.others(each)}
        return {name: each for name, each in found.items() if each.shape.slabs} | of_goals

    def find(self, name: str) -> Structure:
        if own := self.named.get(name):
            return own
        source, aliases = self.prescription.source, self.prescription.aliases
        structures = with_described(self.patient.structures, aliases)
        return find_structure(name, structures, source, aliases)

    def main_target(self, purpose: str) -> str:
        """The target with the highest prescribed dose, or else the largest by DICOM type."""
        if self.targets_gy:
            return max(self.targets_gy, key=self.targets_gy.__getitem__)
        if targets := find_targets(self.structures):
            return max(targets, key=lambda target: target.volume_cc).name
        raise InputError(
            f"{self.patient.structure_set.path}: {purpose} needs a target, and no ROI is one. "
            'Name it in a prescription, as in prescribed = { PTV = "60 Gy" }.'
        )


def resolve_names(
    patient: Anatomy,
    prescription: Prescription,
    warn: Warn,
    known: Mapping[str, Structure] | None = None,
) -> Case:
    """A margin takes a while, so names that are `known` already are not worked out again."""
    prescription = with_names_completed(prescription, patient.structures, warn)
    structures = with_described(patient.structures, prescription.aliases)
    prescription = without_absent(prescription, structures, warn)
    named = dict(known or {})
    wanted = [name for name in prescription.structure_names if name not in named]
    named |= find_structures(wanted, structures, prescription.source, prescription.aliases)
    named = {name: named[name] for name in prescription.structure_names}
    _check_one_dose_each(prescription, named, warn)
    prescription, named = with_places_of_indices(prescription, named, patient.structures)
    check_volumes(prescription, {name: each.volume_cc for name, each in named.items()})
    if odd := doubts(prescription, named):
        warn(f"{prescription.source}: {one_message(odd)}")
    return Case(patient, prescription, named)


def _check_one_dose_each(
    prescription: Prescription, named: Mapping[str, Structure], warn: Warn
) -> None:
    """A target that is spelt in two ways gets a prescribed dose under each."""
    typed_gy = prescription.targets_gy({name: each.volume_cc for name, each in named.items()})
    for one, other in combinations(typed_gy, 2):
        if named[one] is named[other] and typed_gy[one] != typed_gy[other]:
            said = (
                f'{prescription.source}: "{one}" and "{other}" are one ROI, but their prescribed '
                f"doses come out as {typed_gy[one]:g} and {typed_gy[other]:g} Gy. Spell it one way."
            )
            if any(g.relative and named[g.subject] is named[one] for g in prescription.goals):
                raise InputError(said)
            warn(said)
