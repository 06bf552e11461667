"""The paper's 3D experiment, on the example patient: a chordoma against the brainstem."""

import re
from dataclasses import replace
from pathlib import Path

from benchmarks.common import load_case
from benchmarks.paper_case import Experiment
from pipeline.core import Goal, PaperParameters, Workers
from pipeline.prescription import parse_goal
from pipeline.solver import Problem

_FOLDER = Path(__file__).parents[1] / "example_patient"
_TARGET, _ORGAN = "CTV", "BrainStem"
_ORGAN_DOSE_FACTORS = {"Easier": 1.0, "Harder": 0.85}
# The paper gives each DVC a hard bound too. Without one, its sweep has nothing to do.
_PAPER_PARAMETERS = {_TARGET: PaperParameters(beta=0.2), _ORGAN: PaperParameters(beta=0.05)}


def skull_base(workers: Workers) -> Experiment:
    usual = load_case(_FOLDER, workers)[1]
    assert usual.grid is not None
    problems = {kind: _posed(usual, factor) for kind, factor in _ORGAN_DOSE_FACTORS.items()}
    return Experiment("Skull base", usual.grid, _TARGET, _ORGAN, problems)


def _posed(usual: Problem, organ_dose_factor: float) -> Problem:
    """The target's and the brainstem's goals alone, all of one rank as in the paper."""
    factors = {_TARGET: 1.0, _ORGAN: organ_dose_factor}
    goals = tuple(
        _scaled(goal, factors[goal.structure])
        for goal in usual.prescription.goals
        if goal.structure in factors
    )
    prescription = replace(usual.prescription, goals=goals, paper_parameters=_PAPER_PARAMETERS)
    return replace(usual, prescription=prescription)


def _scaled(goal: Goal, factor: float) -> Goal:
    dose = f"{goal.dose_gy * factor:.4g}"
    text = re.sub(r"[\d.]+(?= ?Gy)", dose, goal.text)
    return parse_goal(goal.structure, text)
