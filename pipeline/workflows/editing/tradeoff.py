"""`tradeoff`: what one goal costs another, as a row of plans."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from dicom_io import InputError, own_files
from pipeline import report
from pipeline.core import Goal, Progress, Stop, Workers, folded, write_csv
from pipeline.evaluation import TradeoffPoint
from pipeline.export import SavedPlan, check_writable, staged
from pipeline.prescription import metric_words, parse_metric, reworded
from pipeline.solver import frontier, pose
from pipeline.structures import Case
from pipeline.workflows.editing.planner import MadePlan, Planner
from pipeline.workflows.inputs import read_plan_inputs, with_source_of_goals
from pipeline.workflows.request import PlanRequest
from pipeline.workflows.start import read_earlier

TABLE, PLOT = "tradeoff.csv", "tradeoff.png"
MOST_POINTS = 25
_COLUMNS = "vary", "against", "folder", "vary_limit", "bound", "status"
_FOLDER = re.compile(r"point_\d+")


def run_tradeoff(
    request: PlanRequest, vary: str, against: str, count: int, progress: Progress
) -> tuple[list[TradeoffPoint], Path]:
    """The points, and the folder that they are in."""
    require_points(count)
    request = with_source_of_goals(request)
    out = request.out or request.out_dir / "tradeoff"
    names = [
        TABLE,
        PLOT,
        *(path.name for path in out.glob("point_*") if _FOLDER.fullmatch(path.name)),
    ]
    with Workers(request.threads) as workers:
        with progress.stage("import", "Reading the patient"):
            inputs = read_plan_inputs(replace(request, out=out), names, workers, progress.warn)
            pair = _named(vary, "--vary", inputs.case), _named(against, "--against", inputs.case)
            require_pair(*pair, request, inputs.case)
            check_writable(out, names, inputs.paths)
        planner = Planner(request, inputs, workers)
        base = planner.plan(inputs.case, read_earlier(request.start_from), progress)
        points = []
        earlier = [p.relative_to(out).as_posix() for n in names for p in _own_results(out / n)]
        with staged(out, earlier, TABLE) as folder:
            case_with = partial(_with_limits, inputs.case)
            for point, made in tradeoff_plans(planner, base, *pair, count, progress, case_with):
                points.append(point)
                planner.export(made, replace(request, out=folder / point.name), Progress())
            if not points:
                raise KeyboardInterrupt
            rows = (
                (p.vary.achieved, p.against.achieved, p.name, p.vary.goal.limit, p.bound, p.status)
                for p in points
            )
            write_csv(folder / TABLE, _COLUMNS, rows)
            report.write_tradeoff_chart(points, folder / PLOT)
        _remove_empty_folders(out / name for name in names if _FOLDER.fullmatch(name))
    return points, out


def _remove_empty_folders(tops: Iterable[Path]) -> None:
    """An earlier run with more points leaves them."""
    for top in tops:
        for folder, _, _ in os.walk(top, topdown=False):
            with suppress(OSError):
                Path(folder).rmdir()


def _own_results(folder: Path) -> list[Path]:
    return [folder / name for name in own_files(folder)]


def require_points(count: int) -> None:
    if not 2 <= count <= MOST_POINTS:
        raise InputError(f"a trade-off cannot have {count} points. Give 2 to {MOST_POINTS}.")


def require_pair(vary: Goal, against: Goal, request: PlanRequest, case: Case) -> None:
    if case.prescription.normalise:
        raise InputError(
            f"{case.prescription.source}: normalising would move each plan of a trade-off away "
            "from its limits. Leave out `normalise`."
        )
    if vary == against:
        raise InputError(
            f'a trade-off needs two goals, and "{vary}" was named twice. Name another.'
        )
    if not request.options.accelerated:
        raise InputError("a trade-off needs the default solver. Leave out --solver.")


def tradeoff_plans(
    planner: Planner,
    base: MadePlan,
    vary: Goal,
    against: Goal,
    count: int,
    progress: Progress,
    case_with: Callable[[Mapping[Goal, Goal]], Case],
) -> Iterator[tuple[TradeoffPoint, MadePlan]]:
    """`base` is the plan for the goals as they stand. An interrupt ends the row early.

    `case_with` is given some goals, each with one to take its place, and keeps the goals' order.
    """
    case, beamlets, options = base.case, base.beamlets, planner.request.options
    regions = planner.regions(case, beamlets.grid)
    problem = pose(beamlets, case, regions, options, planner.workers, lambda _: None)
    number = 0
    with (
        progress.stage("tradeoff", "Trading off") as advance,
        progress.deferring_interrupt() as stop,
    ):

        def on_cycle(cycles: int, note: str) -> Stop | None:
            advance(number, count, f"point {number + 1} of {count}, cycle {cycles}: {note}")
            return Stop.INTERRUPTED if stop.is_set() else None

        start = base.solved.saved.start
        for each in frontier(problem, vary, against, count, start, planner.workers, on_cycle):
            number, saved = number + 1, SavedPlan(each.start, base.solved.saved.fit)
            own = case_with({old: reworded(new) for old, new in each.goals.items()})
            plan = (made := planner.plan(own, saved, Progress())).solved.findings.plans[0]
            first, second = (
                plan.verdicts[case.prescription.goals.index(g)] for g in (vary, against)
            )
            name, weighted = f"point_{number}", bool(plan.effective)
            yield TradeoffPoint(name, first, second, each.bound, plan.status, weighted), made
    if number == 1 and not stop.is_set():
        progress.warn(f'"{vary}" costs "{against}" nothing here, so there is only one point.')


def _with_limits(case: Case, goals: Mapping[Goal, Goal]) -> Case:
    """The prescribed doses stay, although a target's other limit would imply another."""
    stated = case.prescription
    changed = tuple(goals.get(goal, goal) for goal in stated.goals)
    prescription = replace(stated, goals=changed, prescribed_gy=case.typed_targets_gy)
    return replace(case, prescription=prescription)


def _named(text: str, flag: str, case: Case) -> Goal:
    """The goal that a text such as "Rectum: Dmean" stands for. It may go on as the goal does."""
    structure, _, metric = (part.strip() for part in text.rpartition(":"))
    goals, fractions = case.prescription.goals, case.prescription.fractions
    own = [
        goal
        for goal in goals
        if folded(structure) in (folded(goal.subject), folded(case.named[goal.subject].name))
    ]
    wanted = {folded(metric)}
    with suppress(ValueError):
        highest_gy = max(case.targets_gy.values(), default=None)
        wanted.add(folded(metric_words(parse_metric(structure, metric, highest_gy, fractions))))
    found = [goal for goal in own if folded(metric_words(goal)) in wanted]
    found = found or [goal for goal in own if folded(goal.text + goal.total_mark) in wanted]
    if len(set(found)) == 1:
        return found[0]
    if found:
        listed = " or ".join(f'"{goal}"' for goal in found)
        raise InputError(f'{flag} "{text}" fits {len(found)} goals. Write {listed}.')
    listed = ", ".join(f'"{goal.subject}: {metric_words(goal)}"' for goal in own or goals)
    raise InputError(
        f'{case.prescription.source}: {flag} "{text}" is none of its goals. Add that goal, or name '
        f"one of {listed}."
    )
