"""result.json: the figures, and what is needed to repeat the run."""

import hashlib
import json
import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from dicom_io import PRODUCT, RECORD, VERSION
from pipeline.core import (
    ANYWHERE,
    BoundResult,
    DeliveryFacts,
    Goal,
    Influence,
    Recomputed,
    Registration,
    Solution,
    StoredRows,
)
from pipeline.evaluation import (
    RESEARCH_ONLY,
    EarlierScan,
    Findings,
    ScoredPlan,
    Verdict,
    WithPriors,
    dose_unit,
    statistics,
)
from pipeline.export.folder import files_in

FORMAT = 1
PLAN_RECORD = "plan_result.json"
"""The name that a plan's record takes when a comparison is written beside it."""
_LIBRARIES = ("numpy", "scipy", "numba", "pydicom")


def write_record(
    folder: Path,
    findings: Findings,
    warnings: Sequence[str],
    seconds: Mapping[str, float],
    provenance: Mapping[str, Any],
    staying: Sequence[str],
) -> None:
    """Write it last: it lists the other files in `folder`, and those `staying` beside them."""
    solution = findings.solution
    conflicts = solution.distinct_conflicts if solution else []
    verdicts = findings.plans[0].by_level
    record = {
        "format": FORMAT,
        "notice": RESEARCH_ONLY,
        "status": findings.plans[0].status,
        "plans": [_plan(plan) for plan in findings.plans],
        "conflicts": [
            [
                _goal(verdicts[goal])
                | {"would_hold_at": easing.would_hold_at, "bound": easing.bound}
                for goal, easing in each.members
            ]
            for each in conflicts
        ],
        "conflict_notes": [
            {
                "finding": "impossible" if each.proved else "no plan found",
                "proof": each.proof or None,
                "minimal": each.minimal,
                "lost_as_a_result": [_goal(verdicts[goal]) for goal in each.results],
                "site": asdict(each.site) if each.site else None,
            }
            for each in conflicts
        ],
        "ceiling_gy": solution.ceiling_gy if solution else None,
        "bounds": [_bound(each) for each in solution.bounds] if solution else [],
        "gamma": [
            {
                "plans": [each.plan.label, each.reference.label],
                "criteria": gamma.criteria,
                "pass_percent": gamma.pass_percent,
                "uncovered_percent": gamma.uncovered_percent,
            }
            for each in findings.comparisons
            for gamma in each.gammas
        ],
        "tightening": None if findings.gains is None else [asdict(gain) for gain in findings.gains],
        "solver": _solver(solution) if solution else None,
        **({"recomputed": _recomputed(how)} if (how := findings.recomputed) else {}),
        **({"algorithm": _algorithm(findings)} if findings.algorithm else {}),
        **({"chosen_beams": findings.chosen_beams} if findings.chosen_beams else {}),
        **({"priors": _priors(findings.priors, findings)} if findings.priors else {}),
        **({"earlier_scan": _earlier(scan, findings)} if (scan := findings.earlier_scan) else {}),
        **({"normalised_by": f} if solution and (f := solution.normalised_by) else {}),
        "names": {typed: structure.name for typed, structure in findings.named.items()},
        "prescribed_gy": findings.targets_gy,
        "fractions": findings.fractions,
        "warnings": list(warnings),
        "seconds": {stage: round(value, 4) for stage, value in seconds.items()},
        "versions": {
            PRODUCT: VERSION,
            "python": platform.python_version(),
            **{name: metadata.version(name) for name in _LIBRARIES},
        },
        **provenance,
        "files": [*files_in(folder), *staying],
    }
    text = json.dumps(record, indent=2, allow_nan=False)
    (folder / RECORD).write_text(text + "\n", encoding="utf-8")


def _plan(plan: ScoredPlan) -> dict[str, Any]:
    return {
        "label": plan.label,
        "goals": [
            _goal(verdict) | _worst_case(plan, place) for place, verdict in enumerate(plan.verdicts)
        ],
        "structures": _structures(plan),
        **({"ntcp": plan.probabilities} if plan.ntcp else {}),
        **({"score": {"points": plan.score[0], "of": plan.score[1]}} if plan.score else {}),
        "indices": asdict(plan.indices),
        "stored": plan.stored,
        "rbe_weighted": plan.effective,
        "dose_unit": dose_unit(plan),
        "robust": plan.robust,
        "scenarios": [
            {
                "name": scenario.name,
                "goals": [_goal(verdict) for verdict in scenario.verdicts],
                "structures": {name: statistics(dvh) for name, dvh in scenario.dvhs.items()},
            }
            for scenario in plan.scenarios
        ],
        "notes": list(plan.notes),
        **({"delivery": _delivery(plan.delivery)} if plan.delivery else {}),
    }


def _structures(plan: ScoredPlan) -> dict[str, Any]:
    lets = plan.mean_let_kev_um
    return {
        name: statistics(dvh) | ({"LETd": lets[name]} if lets else {})
        for name, dvh in plan.dvhs.items()
    }


def _priors(priors: WithPriors, findings: Findings) -> dict[str, Any]:
    courses = [
        {
            "label": course.dose.label,
            "fractions": course.dose.fractions,
            "recovery": dict(course.recovery),
            "registration": course.registration and _registration(course.registration, findings),
            "uncovered_percent": {name: 100 * share for name, share in each.uncovered.items()},
        }
        for each in priors.courses
        for course in [each.course]
    ]
    alone = {"goals": [*map(_goal, priors.prior.verdicts)], "structures": _structures(priors.prior)}
    return {"courses": courses, "prior": alone, "total": {"structures": _structures(priors.total)}}


def _earlier(scan: EarlierScan, findings: Findings) -> dict[str, Any]:
    goals = [*map(_goal, scan.verdicts)]
    return {"registration": _registration(scan.registration, findings), "goals": goals}


def _registration(registration: Registration, findings: Findings) -> dict[str, Any]:
    rigid = registration.rigid
    return {
        "source": registration.source,
        "matrix": [*np.column_stack([rigid.rotation, rigid.offset_mm]).tolist(), [0, 0, 0, 1]],
        "shift_xyz_mm": findings.shift_xyz_mm(registration).tolist(),
        "rotation_xyz_deg": rigid.angles_xyz_deg.tolist(),
    }


def _algorithm(findings: Findings) -> dict[str, Any]:
    disagreements = [asdict(each) for each in findings.disagreements]
    return {"name": findings.algorithm, "dose_to": "water", "disagreements": disagreements}


def _recomputed(how: Recomputed) -> dict[str, Any]:
    if how.fitted:
        return {"fitted": how.fitted}
    model = how.facts["Beam model"]
    return {"fitted": how.fitted, "fitted_earlier": how.fitted_earlier, "beam_model": model}


def _delivery(facts: DeliveryFacts) -> dict[str, Any]:
    return {
        key: each for key, each in asdict(facts).items() if each not in (None, ()) or key == "mu"
    }


def _worst_case(plan: ScoredPlan, place: int) -> dict[str, Any]:
    if not plan.scenarios:
        return {}
    name, worst = plan.worst_case(place)
    return {
        "robust": plan.robust and worst.goal.robust,
        "nominal": plan.scenarios[0].verdicts[place].achieved,
        "worst_case": {"scenario": name, "achieved": worst.achieved, "met": worst.met},
    }


def _goal(verdict: Verdict) -> dict[str, Any]:
    has_points = verdict.points is not None and not verdict.goal.second
    return {
        "structure": verdict.goal.subject,
        "goal": verdict.goal.text,
        "priority": verdict.goal.priority,
        "limit": verdict.goal.limit,
        "achieved": verdict.achieved if verdict.is_known else None,
        "margin": verdict.margin if verdict.is_known else None,
        "unit": verdict.goal.unit,
        "met": verdict.met if verdict.is_known else None,
        **({"total": True} if verdict.goal.total else {}),
        **({"points": verdict.points, "of": verdict.goal.points} if has_points else {}),
        **({"acceptable": verdict.second.met} if verdict.second else {}),
        **({"acceptable_limit": verdict.second.goal.limit} if verdict.second else {}),
        **({"second_level": True} if verdict.goal.second else {}),
        **({"mandatory": verdict.goal.mandatory} if verdict.goal.mandatory is not None else {}),
    }


def _bound(result: BoundResult) -> dict[str, Any]:
    def named(goal: Goal) -> dict[str, Any]:
        return {
            "structure": None if goal.structure == ANYWHERE else goal.subject,
            "goal": goal.text,
            **({"total": True} if goal.total else {}),
        }

    return {
        **named(result.bound),
        "held": result.passed_gy is None,
        "passed_gy": result.passed_gy and result.bound.shown(result.passed_gy),
        "at_xyz_mm": result.at_xyz_mm,
        "gave_way_to": named(result.gave_way_to) if result.gave_way_to else None,
    }


def _solver(solution: Solution) -> dict[str, Any]:
    return {
        "name": solution.solver,
        "cycles": solution.cycles,
        "stop": solution.stop.name.lower(),
        "stopped_early": solution.stop.early,
    }


def beamlets_identity(influence: Influence) -> dict[str, Any]:
    """An operator that is no matrix has neither nonzeros nor a hash."""
    matrix, digest = influence.operator, hashlib.sha256()
    for array in (arrays := matrix.arrays if isinstance(matrix, StoredRows) else ()):
        digest.update(array.data)
    return {
        "file": Path(influence.source).name,
        "kind": influence.kind,
        "count": matrix.column_count,
        "nonzeros": len(arrays[-1]) if arrays else None,
        "rbe": influence.rbe,
        "matrix_sha256": digest.hexdigest() if arrays else None,
    }
