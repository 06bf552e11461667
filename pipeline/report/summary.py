"""The top of the page: what the plan is, and how it differs from the reference."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date

from dicom_io import PRODUCT, VERSION
from pipeline.evaluation import Findings, ScoredPlan, dose_unit, statistics
from pipeline.report.effort import comparable_mu
from pipeline.structures import role_of

_AT_THE_TOP = (
    *("Plan", "Beams", "Energy", "MU", "Spots", "Beamlets", "Course", "Normalised", "RBE"),
    *("Engine", "Algorithm", "Beam model"),
)
# Each with the way that is better.
_OF_TARGETS, _OF_ORGANS = {"Dmin": 1, "D98%": 1, "D2%": -1}, {"Dmean": -1, "D0.03cc": -1}
_LEAST_SHARE, _LEAST_CONFORMITY, _LEAST_MU_SHARE, _MOST_LINES = 0.01, 0.02, 0.02, 6
_ALWAYS_SHOWN = 10  # times the least change
# If less of a target has its prescribed dose, 1% more dose can double the conformity.
_LEAST_COVERED = 0.8
_STATES = "missed", "acceptable", "met"

Change = tuple[float, str]
"""Positive if it is better. Its size is in units of the least that is worth a word."""


@dataclass(frozen=True)
class ChangeList:
    shown: list[str]
    folded: list[str]


@dataclass(frozen=True)
class Changes:
    better: ChangeList
    worse: ChangeList
    rule: str


def summary_of(findings: Findings) -> dict[str, str]:
    facts = {label: findings.facts[label] for label in _AT_THE_TOP if label in findings.facts}
    return facts | {"Made": f"{date.today()}, by {PRODUCT} {VERSION}"}


def changes_of(findings: Findings) -> Changes | None:
    """Against the first reference, unless its dose is of another kind."""
    if len(findings.plans) < 2 or bool(findings.plans[0].effective) != bool(
        findings.plans[1].effective
    ):
        return None
    plan, other = findings.plans[:2]
    least_gy = _LEAST_SHARE * max(findings.targets_gy.values(), default=float(other.dose_gy.max()))
    found = [*_of_goals(plan, other), *_of_doses(findings, least_gy or 1), *_of_whole(findings)]
    sides = []
    for sign in (1, -1):
        own = sorted((each for each in found if sign * each[0] >= 1), key=lambda c: -abs(c[0]))
        count = max(_MOST_LINES, sum(abs(size) >= _ALWAYS_SHOWN for size, _ in own))
        count += len(own) == count + 1
        sides.append(
            ChangeList(*([line for _, line in part] for part in (own[:count], own[count:])))
        )
    rule = (
        f"In each line the first figure is that of {plan.label}. The lists compare the goals' "
        f"results; {', '.join(_OF_TARGETS)} of targets; {' and '.join(_OF_ORGANS)} of organs; MU; "
        f"and the conformity of targets that both plans cover to {_LEAST_COVERED:.0%}. The largest "
        f"changes come first. A change of under {least_gy:.2g} {dose_unit(plan)}, "
        f"{_LEAST_MU_SHARE:.0%} of MU or {_LEAST_CONFORMITY:g} of conformity is left out. A change "
        f"{_ALWAYS_SHOWN} times that size is never folded away."
    )
    return Changes(sides[0], sides[1], rule)


def _of_goals(plan: ScoredPlan, other: ScoredPlan) -> Iterator[Change]:
    pairs = [(a, b) for a, b in zip(plan.verdicts, other.verdicts, strict=False) if b.is_known]
    for sign, word in ((1, "better"), (-1, "worse")):
        changed = [
            (a, b) for a, b in pairs if sign * (_STATES.index(a.state) - _STATES.index(b.state)) > 0
        ]
        if len(changed) > 2:
            yield sign * float("inf"), f"{len(changed)} goals have a {word} result"
            continue
        for ours, theirs in changed:
            yield sign * float("inf"), f"{ours.goal} is {ours.state}, against {theirs.state}"


def _of_doses(findings: Findings, least_gy: float) -> Iterator[Change]:
    plan, other = findings.plans[:2]
    goals = [verdict.goal for verdict in plan.verdicts]
    sides = {findings.named[g.structure].name: "organ" for g in goals if g.upper}
    sides |= {findings.named[g.structure].name: "target" for g in goals if not g.upper}
    sides |= dict.fromkeys(findings.targets_gy, "target")
    decimals = max(1, math.ceil(-math.log10(least_gy)))  # enough to show the least change
    for structure in findings.structures:
        name, role = structure.name, sides.get(structure.name) or role_of(structure)
        if role is None or name not in plan.dvhs:
            continue
        ours, theirs = statistics(plan.dvhs[name]), statistics(other.dvhs[name])
        for metric, way in (_OF_TARGETS if role == "target" else _OF_ORGANS).items():
            if (new_gy := ours[metric]) is not None and (old_gy := theirs[metric]) is not None:
                both = f"{new_gy:.{decimals}f} against {old_gy:.{decimals}f}"
                line = f"{name} {metric}: {both} {dose_unit(plan)}"
                yield way * (new_gy - old_gy) / least_gy, line


def _of_whole(findings: Findings) -> Iterator[Change]:
    plan, other = findings.plans[:2]
    for name, own in plan.indices.targets.items():
        dvhs = plan.dvhs[name], other.dvhs[name]
        if any(d.volume_cc_at(own.prescribed_gy) < _LEAST_COVERED * d.volume_cc for d in dvhs):
            continue
        new, old = own.conformity or 0, other.indices.targets[name].conformity or 0
        yield (new - old) / _LEAST_CONFORMITY, f"{name} conformity: {new:.2f} against {old:.2f}"
    if mu := comparable_mu(findings, other):
        line = f"{mu.title}: {mu.new:.0f} against {mu.old:.0f}"
        yield (1 - mu.new / mu.old) / _LEAST_MU_SHARE, line
