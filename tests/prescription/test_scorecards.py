"""Goals with points: in TOML, in a competition's sheet, and in Varian's JSON."""

import json
import tomllib

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dicom_io import InputError
from pipeline.prescription import beams_text, prescription_from, read_prescription

HEADER = ("Structure", "Query", "Metric Type", "Target", "Tolerance", "Score")
SHEETS = {
    "Lung": [("PTV", "V50Gy[%]", "min", 95, 92, 10), ("Cord", "D0.1cc[Gy]", "max", 12, None, 4)],
    "Brain": [("GTV", "CI20Gy[]", "min", 0.9, 0.7, 5)],
}


def write_workbook(path, sheets=SHEETS):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in (HEADER, *rows):
            sheet.append(row)
    book.save(path)
    return path


def metric(kind="DoseAtVolume", steps=((50, 0), (57, 8), (60, 10)), **more):
    return {
        "Structure": {"StructureId": "PTV"},
        "MetricType": kind,
        "InputValue": 95,
        "InputUnit": "%",
        "OutputUnit": "Gy",
        "ScorePoints": [{"PointX": x, "Score": score} for x, score in steps],
    } | more


def card(tmp_path, *metrics, **more):
    (path := tmp_path / "card.json").write_text(json.dumps({"ScoreTemplates": metrics} | more))
    return read_prescription(path)


def scored(prescription):
    return [(goal.structure, goal.upper, goal.scores) for goal in prescription.goals if goal.points]


def test_a_competitions_sheet_gives_each_goal_its_side_its_levels_and_its_points(tmp_path):
    read = read_prescription(write_workbook(tmp_path / "card.xlsx"), "lung")
    assert [(name, upper, list(steps)) for name, upper, steps in scored(read)] == [
        ("PTV", False, [(92, 0), (95, 10)]),
        ("Cord", True, [(12, 4)]),
    ]


@pytest.mark.parametrize(("sheet", "said"), [(None, "--sheet"), ("Liver", '"Lung", "Brain"')])
def test_one_of_several_sheets_must_be_chosen(tmp_path, sheet, said):
    with pytest.raises(InputError, match=said):
        read_prescription(write_workbook(tmp_path / "card.xlsx"), sheet)


def test_a_prescription_chooses_its_protocols_sheet(tmp_path):
    write_workbook(tmp_path / "card.xlsx")
    (path := tmp_path / "p.toml").write_text('protocol = "card.xlsx"\nsheet = "Brain"\n')
    (goal,) = (each for each in read_prescription(path).goals if each.points)
    assert (goal.structure, goal.points, goal.index.level_gy) == ("GTV", 5, 20)


def test_a_metric_type_that_is_no_side_is_refused(tmp_path):
    rows = {"A": [("PTV", "V50Gy[%]", "mean", 95, 92, 10)]}
    with pytest.raises(InputError, match="Write min or max"):
        read_prescription(write_workbook(tmp_path / "card.xlsx", rows))


def sheet(tmp_path, header, *rows):
    (path := tmp_path / "card.csv").write_text("\n".join([header, *rows]), encoding="utf-8")
    return read_prescription(path)


@pytest.mark.parametrize("target", ["", "n/a", "-"])
def test_a_tolerance_never_takes_the_place_of_a_missing_target(tmp_path, target):
    with pytest.raises(InputError, match="row 2: it has a Tolerance but no Target"):
        sheet(tmp_path, ",".join(HEADER), f"PTV,V48Gy[%],min,{target},92.5,10")


def test_a_row_without_a_score_is_said_to_rank_first(tmp_path):
    (note,) = sheet(tmp_path, ",".join(HEADER), "PTV,V48Gy[%],min,95,92.5,").notes
    assert "row 2 has no Score" in note


@pytest.mark.parametrize(
    "ending", ["Type,Target,Tolerance,Points", "Type,Target,Tolerance,Max Score"]
)
def test_a_scorecards_headings_may_be_worded_a_little_otherwise(tmp_path, ending):
    read = sheet(tmp_path, f"ROI,Query,{ending}", "PTV,V48Gy[%],min,95,92.5,10")
    assert scored(read) == [("PTV", False, [(92.5, 0), (95, 10)])]


@pytest.mark.parametrize(("at", "name"), [(0, "Structure Name"), (2, "Metric Type"), (5, "Score")])
def test_a_scorecard_that_lacks_a_heading_is_told_which(tmp_path, at, name):
    header = ",".join("Whatever" if place == at else each for place, each in enumerate(HEADER))
    with pytest.raises(InputError, match=f'there is no "{name}"'):
        sheet(tmp_path, header, "PTV,V48Gy[%],min,95,92.5,10")


def test_varians_dose_at_a_sub_volume_counts_from_the_cold_end(tmp_path):
    goal = card(tmp_path, metric("DoseAtSubVolume", InputValue=0.03, InputUnit="CC")).goals[0]
    assert (goal.upper, goal.dose_gy, goal.hot_fraction(3)) == (False, 60, pytest.approx(0.99))


def test_varians_card_keeps_every_step_and_its_course(tmp_path):
    falling = metric("MeanDose", [(0, 5), (1000, 5), (2600, 0), (5000, 0)], OutputUnit="cGy")
    read = card(tmp_path, metric(), falling, NumberOfFractions=30, DosePerFraction=200)
    assert [(upper, list(steps)) for _, upper, steps in scored(read)] == [
        (False, [(50, 0), (57, 8), (60, 10)]),
        (True, [(26, 0), (10, 5)]),
    ]
    assert (read.fractions, read.prescribed_gy) == (30, {"PTV": 60})


@pytest.mark.parametrize(
    ("bad", "said"),
    [
        (metric("ModifiedGradientIndex"), "is not read"),
        (metric(steps=[(50, 0), (55, 9), (60, 2)]), "both rise and fall"),
        (metric(OutputUnit="rad"), "OutputUnit"),
        ({"MetricType": "MeanDose"}, 'lacks its "Structure"'),
        (metric(InputValue="95"), "InputValue is '95'. Give a number, with no quotes"),
    ],
)
def test_a_metric_that_cannot_be_read_is_refused_by_its_number(tmp_path, bad, said):
    with pytest.raises(InputError, match=f"metric 2.*{said}"):
        card(tmp_path, metric(), bad)


ANY = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=6),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=4,
)


@given(st.sampled_from([*metric(), "NumberOfFractions", "DosePerFraction"]), ANY)
def test_a_damaged_card_is_read_or_refused(tmp_path, key, value):
    course = {"NumberOfFractions": 5, "DosePerFraction": 10, key: value}
    try:
        read = card(tmp_path, metric(**{key: value}), **course)
    except InputError as error:
        assert "card.json" in str(error)
    else:
        assert all(goal.structure == "PTV" for goal in read.goals)


@pytest.mark.parametrize(
    ("entry", "said"),
    [
        ({"goal": "Dmean <= 5 Gy", "points": 2, "priority": 1}, "both points and a priority"),
        ({"goal": "Dmean <= 5 Gy", "points": -1}, "points"),
        ("Paddick <= 0.8", "needs the sign >="),
        ("HI <= 10", "from 0 to 1"),
    ],
)
def test_points_and_indices_that_make_no_sense_are_refused(entry, said):
    with pytest.raises(InputError, match=said):
        prescription_from({"prescribed": {"T": "20 Gy"}, "goals": {"T": [entry]}}, "test")


@pytest.mark.parametrize(
    ("more", "said"),
    [
        ({"gantry": 0, "count": 3}, "the same angles"),
        ({"arc": "auto", "direction": "cw"}, "has a direction"),
        ({"arc": "auto", "avoid": [[1, 2, 3]]}, "Write it like"),
        ({"gantry": 0, "flash": -5}, "flash"),
        ({"arc": "auto", "avoid": [[0, 360]]}, "the whole circle"),
        ({"arc": "auto", "count": 0}, "from 1 to 24"),
        ({"arc": "auto", "max_mu": 900}, r"under \[engine\]"),
    ],
)
def test_beams_that_make_no_sense_are_refused(more, said):
    with pytest.raises(InputError, match=said):
        prescription_from({"beams": [{"radiation": "photons", "energy": 6} | more]}, "test")


def test_beams_that_are_printed_are_read_as_the_same():
    tables = [
        {"arc": [179, 181], "direction": "ccw", "couch": 345, "collimator": 30, "target": 'a "b"'},
        {"gantry": 51.4, "flattened": False, "isocentre": [1.5, -2, 3], "flash": 20, "margin": 3},
    ]
    stated = {"beams": [{"radiation": "photons", "energy": 6} | each for each in tables]}
    beams = prescription_from(stated, "test").engine.beams
    assert prescription_from(tomllib.loads(beams_text(beams)), "test").engine.beams == beams
