"""Goals that ask a new plan to be no worse than a reference."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from dicom_io import InputError
from pipeline.core import CourseDose, Goal, Prescription
from pipeline.evaluation.assessment import Assessor
from pipeline.evaluation.dvh import CumulativeDvh
from pipeline.evaluation.verdict import judge
from pipeline.prescription import parse_goal, reworded, word_goal
from pipeline.structures import Structure, find_body, find_targets

_TARGET_POINTS = ("D98% >", "D95% >", "D50% >", "D2% <")
_ORGAN_POINTS = ("D0.03cc <", "D2% <", "D10% <", "D25% <", "D50% <", "D75% <", "Dmean <")
_TARGET_KINDS, _ORGAN_KINDS = ("PTV", "CTV", "GTV"), ("ORGAN", "OAR", "AVOIDANCE")
_SMALLEST_CC = 0.06
# Below this share of the highest dose, two dose models disagree more than two plans do.
_NEGLIGIBLE = 0.02
_DECIMALS = 3


def goals_from_reference(reference: CourseDose, assessor: Assessor) -> Prescription:
    """For the structures of the assessor's prescription or, if it has no goals, by DICOM type."""
    case, dvhs = assessor.case, assessor.score(reference).dvhs
    base, patient = case.prescription, case.patient
    # A limit on a total, an LET or a probability is the user's own, and stays as it is.
    kept = [goal for goal in base.goals if goal.ntcp or not goal.on_own_dose]
    plain = replace(base, goals=tuple(goal for goal in base.goals if goal not in kept))
    if plain.goals:
        lower = {goal.structure for goal in base.goals if not goal.upper} | set(base.prescribed_gy)
        is_target = {name: name in lower for name in base.structure_names}
        dvhs = {name: dvhs[structure.name] for name, structure in case.named.items()}
    else:
        is_target = _structures_by_type(patient.structures, str(patient.structure_set.path))
    return replace(
        base,
        source=f"from {reference.label}".replace("/", " ").replace("\\", " "),
        goals=(*_goals(plain, is_target, dvhs, float(reference.dose_gy.max())), *kept),
        fractions=base.fractions or reference.fractions,
    )


def _structures_by_type(structures: Sequence[Structure], source: str) -> dict[str, bool]:
    """For the ROIs whose DICOM type calls for goals, whether each is a target."""
    targets = [s for s in structures if s.roi.kind in _TARGET_KINDS] or find_targets(structures)
    body = find_body(structures)
    chosen = {
        each.name: each in targets
        for each in structures
        if (each in targets or each is body or each.roi.kind in _ORGAN_KINDS)
        and each.volume_cc >= _SMALLEST_CC
    }
    if not any(chosen.values()):
        raise InputError(
            f"{source}: no ROI has the type PTV, CTV or GTV, so the target is unknown. "
            "Give a prescription that names the structures."
        )
    return chosen


def _goals(
    base: Prescription,
    is_target: Mapping[str, bool],
    dvhs: Mapping[str, CumulativeDvh],
    highest_gy: float,
) -> tuple[Goal, ...]:
    """`base`'s metrics and more points along each DVH, with the reference's values as limits."""
    goals: dict[tuple[object, ...], Goal] = {}
    for name, target in is_target.items():
        dvh, own = dvhs[name], [goal for goal in base.goals if goal.structure == name]
        # Both ends of a range on the coverage would meet in one value.
        floors = {word_goal(goal).split()[0] for goal in own if not goal.upper}
        own = [
            goal
            for goal in own
            if not (goal.upper and goal.exempts_most(dvh.volume_cc))
            or word_goal(goal).split()[0] not in floors
        ]
        added = [
            parse_goal(name, f"{point}= 1 Gy")
            for point in (_TARGET_POINTS if target else _ORGAN_POINTS)
        ]
        added = [
            goal
            for goal in added
            if goal.hot_fraction(dvh.volume_cc) <= 1
            and judge(goal, dvh).achieved >= _NEGLIGIBLE * highest_gy
        ]
        for goal in (_at_reference(goal, dvh) for goal in (*own, *added)):
            goals.setdefault((goal.subject, goal.text), goal)
    return tuple(goals.values())


def _at_reference(goal: Goal, dvh: CumulativeDvh) -> Goal:
    # Rounded outwards, so that the reference meets its own goals.
    scaled = judge(goal, dvh).achieved * 10**_DECIMALS
    limit = (math.ceil(scaled) if goal.at_most else math.floor(scaled)) / 10**_DECIMALS
    goal = goal.with_limit(min(limit, 100.0) if goal.unit == "%" else limit)
    return replace(reworded(goal), relative=False, acceptable=None, mandatory=None)
