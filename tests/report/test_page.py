"""The result files, on small synthetic findings."""

import csv
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from dicom_io import Contour, CtVolume, Grid, Roi, StructureSet, Study
from pipeline.core import Conflict, Goal, Metric, Solution, Stop, write_csv
from pipeline.evaluation import RESEARCH_ONLY, CumulativeDvh, Findings, ScoredPlan, Verdict, judge
from pipeline.export import write_tables
from pipeline.report import goal_table, structure_inks, write_report
from pipeline.report.dvh_chart import dvh_chart
from pipeline.report.figures import chart_style, inline_svg
from pipeline.report.planes.cuts import AXIAL, CORONAL, SAGITTAL, cut_grid, cut_shape
from pipeline.report.planes.scene import choose_scene
from pipeline.report.planes.slices import take_slice
from pipeline.structures.structure import build_structures

GRID = Grid((-20, -20, -10), (2, 2, 2), (11, 21, 21))
SQUARE_MM = np.array([(-10.0, -5.0), (10, -5), (10, 5), (-10, 5)])


def make_findings(names: tuple[str, ...] = ("PTV",), scale_gy: float = 60.0) -> Findings:
    """Boxes of 20 x 10 x 10 mm in a dose that rises along x, to `scale_gy` at x = 0."""
    contours = tuple(Contour(z_mm, SQUARE_MM) for z_mm in (-4, -2, 0, 2, 4))
    rois = tuple(Roi(n, name, contours, colour_rgb=(255, 255, 0)) for n, name in enumerate(names))
    study = Study("1.2.3")
    structures = build_structures(StructureSet(Path(), "1.2", study, rois), None, pytest.fail)
    dose_gy = np.broadcast_to(scale_gy * (1 + GRID.centres_mm(0) / 20), GRID.shape_zyx)
    dvh = CumulativeDvh(scale_gy * np.array([0.5, 1.5]), np.array([2.0, 0.0]), scale_gy)
    goals = (
        Goal(names[0], "D95% >= 57 Gy", Metric.DOSE_AT_VOLUME, False, 57, 95, priority=1),
        Goal(names[0], "V75Gy <= 30%", Metric.VOLUME_AT_DOSE, True, 75, 30),
        Goal(names[0], "Dmean <= 61 Gy", Metric.MEAN, True, 61),
    )
    verdicts = tuple(judge(goal, dvh) for goal in goals)
    plan = ScoredPlan(
        "DVSF",
        GRID,
        dose_gy.astype(np.float32),
        False,
        dvhs=dict.fromkeys(names, dvh),
        verdicts=verdicts,
    )
    history_gy = np.array([[-50.0, 9, 9], [-24, 3, 1]])
    solution = Solution("published", np.ones(2), Stop.CYCLE_LIMIT, 7, np.array([0, 7]), history_gy)
    named = {names[0]: structures[0]}
    return Findings(study, structures, named, {names[0]: 60}, 30, (plan,), solution, {})


def page_of(findings: Findings, folder: Path, ct: CtVolume | None = None) -> str:
    write_tables(findings, folder)
    write_report(findings, folder, ct)
    return (folder / "report.html").read_text(encoding="utf-8")


def read_csv(path: Path) -> list[list[str]]:
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def test_csv_keeps_formulas_as_text_and_floats_in_full(tmp_path: Path) -> None:
    write_csv(tmp_path / "a.csv", ["=h"], [["=1+1", "@a", "Öl,x", np.float64(-1 / 3), -2, None]])
    assert read_csv(tmp_path / "a.csv") == [
        ["'=h"],
        ["'=1+1", "'@a", "Öl,x", repr(-1 / 3), "-2", ""],
    ]


def test_goal_table_gives_verdict_stop_and_rows() -> None:
    text = goal_table(make_findings())
    assert text.isascii() and text.endswith(RESEARCH_ONLY)
    assert "1 of 3 goals is missed" in text and "stopped after 7 cycles: the cycle limit" in text
    assert re.search(r"D95% >= 57 Gy +33.00 Gy +-24.00 Gy +MISSED", text)
    assert re.search(r"V75Gy <= 30% +25.00% +\+5.00% +met", text)


@pytest.mark.parametrize(
    ("limit_gy", "achieved_gy", "shown"),
    [(57, 56.9996, "56.9996 Gy  -0.0004 Gy  MISSED"), (57.004, 57.0041, "57.004 Gy  +0.000 Gy")],
)
def test_rounding_never_contradicts_the_verdict(
    limit_gy: float, achieved_gy: float, shown: str
) -> None:
    findings = make_findings()
    verdict = Verdict(Goal("PTV", "goal", Metric.MIN, False, limit_gy), achieved_gy, 0)
    plans = (replace(findings.plans[0], verdicts=(verdict,)),)
    assert shown in goal_table(replace(findings, plans=plans))


@pytest.mark.parametrize("proof", ["", "they share a volume"])
def test_only_a_proof_says_impossible(proof: str, tmp_path: Path) -> None:
    findings = make_findings()
    conflict = Conflict(tuple(verdict.goal for verdict in findings.plans[0].verdicts), proof)
    solution = replace(findings.solution, stop=Stop.TIME_LIMIT, conflicts=(conflict,))
    findings = replace(findings, solution=solution)
    for text in (goal_table(findings), page_of(findings, tmp_path)):
        assert ("impossible" in text) == bool(proof) != ("No plan found" in text)
        assert "stopped early" in text and re.search("we reached 33.00 Gy", text)


@pytest.mark.parametrize("scale_gy", [2.0, 60.0])
def test_dvh_csv_follows_the_curve_of_every_plan(scale_gy: float, tmp_path: Path) -> None:
    findings = make_findings(scale_gy=scale_gy)
    plans = (*findings.plans, replace(findings.plans[0], label="Clinic"))
    page_of(replace(findings, plans=plans), tmp_path)
    header, *rows = read_csv(tmp_path / "dvh.csv")
    assert header == ["plan", "structure", "dose_gy", "volume_percent", "volume_cc", "dose_unit"]
    assert {row[5] for row in rows} == {"Gy"}
    for plan in plans:
        gy, percent, cc = np.array([row[2:5] for row in rows if row[0] == plan.label], float).T
        assert len(gy) > 500 and (percent[0], percent[-1]) == (100, 0)
        assert percent == pytest.approx(100 * np.clip(1.5 - gy / scale_gy, 0, 1), abs=1e-3)
        assert cc == pytest.approx(percent / 50, abs=1e-5)
    with Image.open(tmp_path / "dvh.png") as image:
        assert image.width == 1600


@pytest.mark.filterwarnings("error")
def test_odd_names_stay_text_and_nothing_is_fetched(tmp_path: Path) -> None:
    findings = make_findings(("<script>a</script>", r"$\x$", "_a", '=1+1"', "脳幹"))
    page = page_of(findings, tmp_path)
    assert "<script>a" not in page and not re.search(r'(href|src)="(?!data:|#)', page)
    with chart_style():
        svg = inline_svg(dvh_chart(findings, structure_inks(findings.structures)))
    for name in ("&lt;script&gt;a&lt;/script&gt;", r"$\x$", "_a", "脳幹"):
        assert f">{name}</text>" in svg


@pytest.mark.filterwarnings("error")
def test_zero_dose_on_one_slice_without_goals(tmp_path: Path) -> None:
    findings = make_findings(scale_gy=0)
    grid = replace(GRID, shape_zyx=(1, 21, 21))
    plan = replace(findings.plans[0], grid=grid, dose_gy=np.zeros(grid.shape_zyx), verdicts=())
    ct = CtVolume(Grid((-9, -9, -10), (1, 1, 3), (1, 19, 19)), np.zeros((1, 19, 19), np.int16))
    bare = replace(findings, plans=(plan,), named={}, targets_gy={}, solution=None)
    page = page_of(bare, tmp_path, ct)
    assert "No goals were set" in page and "zero everywhere" in page
    assert '"ct": {' in page and 'id="convergence"' not in page


def test_cuts_are_trilinear_and_outline_the_slabs() -> None:
    z_mm, y_mm, x_mm = np.meshgrid(*(GRID.centres_mm(axis) for axis in (2, 1, 0)), indexing="ij")
    values = x_mm + 10 * y_mm + 100 * z_mm
    shape = make_findings().structures[0].shape
    for plane, value, perimeter_mm in ((AXIAL, 81, 60), (CORONAL, 306, 60), (SAGITTAL, 310.5, 40)):
        cut = cut_grid(values, GRID, plane, 0.5, np.array([1.0, 99]), np.array([3.0]), outside=-1)
        assert cut.tolist() == [[pytest.approx(value), -1]]
        edges_mm = cut_shape(shape, plane, 0.5)
        assert np.abs(edges_mm[:, :2] - edges_mm[:, 2:]).sum() == pytest.approx(perimeter_mm)


def test_isodose_lines_lie_where_the_dose_has_their_level() -> None:
    findings = make_findings()
    paths = take_slice(findings, choose_scene(findings), AXIAL, 0).isodoses[0]
    for dose_gy, x_mm in ((60, 0), (30, -10)):
        ((line_mm, *_),) = (lines for level, lines in paths.items() if level.dose_gy == dose_gy)
        assert line_mm[:, 0].min() == pytest.approx(x_mm, abs=0.06)
