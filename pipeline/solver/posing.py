"""From beamlets, regions and goals to a `Problem` that is known to make sense."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from dicom_io import InputError, Warn
from pipeline.core import Influence, Prescription, StoredRows, Workers
from pipeline.solver.options import SOLVERS, SolverOptions
from pipeline.solver.problem import Problem
from pipeline.solver.reach import check_minimum, check_reach, warn_if_misplaced
from pipeline.solver.readings import let_operators
from pipeline.structures import Case, DoseRegion, find_body, role_of, surroundings_of


def pose(
    beamlets: Influence,
    case: Case,
    regions: Mapping[str, DoseRegion],
    options: SolverOptions,
    workers: Workers,
    warn: Warn,
) -> Problem:
    """`regions` are by the structures' own names."""
    if options.robust and not beamlets.scenarios:
        raise InputError(
            f"{beamlets.source}: --robust needs scenarios, and these beamlets have none. "
            "Calculate them with `beamlets --scenarios`, or export them from matRad or MCsquare."
        )
    if beamlets.machine and options.name not in SOLVERS:
        raise InputError(
            f"{beamlets.source}: this plan is to be deliverable, but weights alone do not say "
            'where the leaves are. Give delivery="fluence", and a weight for each beamlet.'
        )
    stored = isinstance(beamlets.operator, StoredRows)
    if options.steps_along_rows and not stored:
        raise InputError(
            f"{beamlets.source}: the {options.name} solver needs them as a matrix. Write one "
            "with `dvsf beamlets`, or leave out --solver."
        )
    if beamlets.machine and (options.steps_along_rows or options.min_weight or options.robust):
        raise InputError(
            f"{beamlets.source}: a deliverable photon plan takes none of --solver, "
            "--min-weight and --robust. Leave that out, or give --delivery fluence."
        )
    if beamlets.calculation and callable(options.solver):
        warn(
            "Your solver is given the pencil beam's A-matrices, but its weights are scored on the "
            'collapsed-cone dose. To score them on those matrices, give algorithm="pencil".'
        )
    _require_sets(case.prescription, options)
    body = find_body(case.patient.structures)
    roles = (
        {
            each.name: role
            for each in case.patient.structures
            if each.name in regions
            and each not in case.named.values()
            and each.name not in case.named
            and (role := role_of(each))
            and len(regions[each.name].voxels[0])
        }
        if options.tighten
        else {}
    )
    named = {name: regions[structure.name] for name, structure in case.named.items()}
    problem = Problem(
        operator=beamlets.operator,
        prescription=case.prescription,
        regions=named,
        voxel_cc=beamlets.grid.voxel_cc,
        grid=beamlets.grid,
        body=regions[body.name] if body else None,
        scenarios=tuple(scenario.matrix for scenario in beamlets.scenarios if options.robust),
        least_weights=None
        if beamlets.machine
        else _least_weights(beamlets, case.prescription.fractions, options, warn),
        machine=beamlets.machine,
        full_calculation=beamlets.full_calculation,
        unnamed={name: regions[name] for name in roles},
        unnamed_targets=frozenset(name for name, role in roles.items() if role == "target"),
        surroundings=surroundings_of(case, regions, beamlets.grid) if options.tighten else {},
        let_operators=let_operators(beamlets, case.prescription.goals, named, options.robust),
        case=case,
    )
    check_reach(problem, beamlets.source, workers)
    if stored:
        check_minimum(problem, beamlets.matrix.peaks, options.min_weight)
    warn_if_misplaced(problem, beamlets, workers, warn)
    return problem


def pose_on_rows(
    beamlets: Influence,
    prescription: Prescription,
    regions: Mapping[str, DoseRegion],
    voxel_cc: float,
    options: SolverOptions,
    workers: Workers,
    warn: Warn,
) -> Problem:
    """For a matrix whose rows have no places. `regions` are by the names in the prescription."""
    if goal := next((g for g in prescription.measures if g.ntcp or not g.on_own_dose), None):
        raise InputError(f'"{goal}" needs contours. Solve on the regions from rasterize.')
    least = _least_weights(beamlets, prescription.fractions, options, warn)
    problem = Problem(beamlets.matrix, prescription, regions, voxel_cc, least_weights=least)
    check_reach(problem, beamlets.source, workers)
    check_minimum(problem, beamlets.matrix.peaks, options.min_weight)
    return problem


def _require_sets(prescription: Prescription, options: SolverOptions) -> None:
    goal = next((goal for goal in prescription.goals if goal.ntcp or not goal.on_own_dose), None)
    if goal and not options.accelerated and options.weights is None:
        raise InputError(
            f'{prescription.source}: only the default solver can plan for "{goal}". Use that one, '
            "or leave out the goal."
        )


def _least_weights(
    beamlets: Influence, fractions: int | None, options: SolverOptions, warn: Warn
) -> NDArray[np.float64] | None:
    least = np.full(beamlets.operator.column_count, float(options.min_weight))
    if beamlets.least_weights is not None and beamlets.least_weights.any():
        if options.steps_along_rows:
            warn(f"The {options.name} solver ignores the minimum spot weights of the beamlets.")
        else:
            if fractions is None:
                warn(
                    "The beamlets give a minimum spot weight per fraction, but the prescription "
                    "does not give `fractions`, so one fraction was assumed."
                )
            least = np.maximum(least, beamlets.least_weights * (fractions or 1))
    return least if least.any() else None
