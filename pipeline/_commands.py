"""What each subcommand does. Imports wait until they are needed, as they take a second."""

from argparse import Namespace

from pipeline._options import SolverOptions
from pipeline._progress import Progress

DONE, BAD_INPUT, GOALS_MISSED, ABORTED = 0, 2, 3, 130


def plan(arguments: Namespace, progress: Progress) -> int:
    from pipeline._report.text import goal_table
    from pipeline._run import PlanRequest, run_plan

    options = SolverOptions(
        arguments.solver, arguments.cycles, arguments.threads, arguments.time_limit
    )
    request = PlanRequest(
        arguments.patient_dir, options, arguments.prescription, arguments.beamlets, arguments.out
    )
    findings = run_plan(request, progress)
    print(goal_table(findings))
    print(f"Report: {request.out_dir / 'report.html'}")
    return DONE if findings.plans[0].status == "met" else GOALS_MISSED


def inspect(arguments: Namespace, progress: Progress) -> int:
    from pipeline._inspect import describe

    print(describe(arguments.patient_dir, progress))
    return DONE
