"""What each command does, as a sequence of stages: plan.py is the place to start."""

from pipeline.workflows.beamlets import run_beamlets
from pipeline.workflows.cohort.run import run_cohort
from pipeline.workflows.compare import run_compare
from pipeline.workflows.editing.lines import by_priority
from pipeline.workflows.editing.opening import open_for_editing
from pipeline.workflows.editing.session import Moment, Session
from pipeline.workflows.editing.tradeoff import run_tradeoff
from pipeline.workflows.example.generate import write_example, write_rescan
from pipeline.workflows.inspect import describe
from pipeline.workflows.plan import run_plan
from pipeline.workflows.priors.courses import with_priors
from pipeline.workflows.recompute import run_recompute
from pipeline.workflows.request import (
    BeamletsRequest,
    PlanRequest,
    RecomputeRequest,
    Request,
    registration_from,
)
from pipeline.workflows.results import RunOutcome
from pipeline.workflows.solving import Solved, solve_case, solve_rows
from pipeline.workflows.start import Earlier, StartFrom, read_earlier
