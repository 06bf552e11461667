"""Why goals were missed: which of them conflict, where, and how near one can get."""

from pipeline.solver.accelerated.conflicts.explainer import Explainer
from pipeline.solver.accelerated.conflicts.passed_bounds import bound_results
from pipeline.solver.accelerated.conflicts.proof import proved_limit
from pipeline.solver.accelerated.conflicts.trials import Trials
from pipeline.solver.accelerated.conflicts.values import rounded
