"""What a dose gives each structure: DVHs, verdicts, indices and gamma."""

from pipeline.evaluation.algorithms import DISAGREEING
from pipeline.evaluation.assessment import Assessor
from pipeline.evaluation.cohort.differences import Difference, Pairing, paired_differences
from pipeline.evaluation.cohort.figures import (
    Measure,
    PatientFigures,
    PatientOutcome,
    match_plans,
    read_figures,
)
from pipeline.evaluation.cohort.pass_rates import PassRates, pass_rates
from pipeline.evaluation.cohort.population import Band, population_bands
from pipeline.evaluation.cohort.ranking import worst_first
from pipeline.evaluation.dvh import CumulativeDvh
from pipeline.evaluation.evaluate import evaluate_doses, evaluate_plan, evaluate_recomputed
from pipeline.evaluation.facts import delivery_words, gantry_words
from pipeline.evaluation.findings import RESEARCH_ONLY, EarlierScan, Findings, Gain, PlanPair
from pipeline.evaluation.gamma import CUTOFF, HIGHEST, GammaIndex, gamma_index
from pipeline.evaluation.means import general_mean_gy
from pipeline.evaluation.measure import Tails, dvh_of, tails_for, total_dvh_of
from pipeline.evaluation.places import Place, extreme_xyz_mm
from pipeline.evaluation.priors import (
    WithPriors,
    prior_breach,
    prior_verdict,
    uncovered_shares,
)
from pipeline.evaluation.reference_goals import goals_from_reference
from pipeline.evaluation.score import ScoredPlan, highest_dose_gy, uncovered_warning
from pipeline.evaluation.tradeoff import TradeoffPoint
from pipeline.evaluation.units import (
    difference_unit,
    dose_unit,
    goal_unit,
    plan_title,
    scaled_label,
    shared_unit,
)
from pipeline.evaluation.verdict import Verdict, judge, statistics
