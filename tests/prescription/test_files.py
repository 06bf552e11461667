import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipeline import InputError
from pipeline.core import Metric, PaperParameters
from pipeline.prescription import parse_goal, read_prescription


def read(tmp_path, text):
    path = tmp_path / "prescription.toml"
    path.write_text(text, encoding="utf-8")
    return read_prescription(path)


def test_a_whole_prescription(tmp_path):
    found = read(
        tmp_path,
        """
        fractions = 30
        [goals]
        CTV = ["Dmin >= 45 Gy", "V57Gy >= 96%", "D2% <= 63 Gy"]
        "Brain Stem" = [{ goal = "D0.03cc <= 54 Gy", priority = 1 }, "Dmean <= 25 Gy"]
        [published]
        CTV = { beta = 0.1, lambda = 1.5 }
        """,
    )
    assert found.fractions == 30
    assert [goal.priority for goal in found.goals] == [None, None, None, 1, None]
    assert str(found.goals[3]) == "Brain Stem: D0.03cc <= 54 Gy"
    assert found.targets_gy({"CTV": 100}) == {"CTV": 57}
    assert found.paper_parameters == {"CTV": PaperParameters(beta=0.1, relaxation=1.5)}


@given(
    dose=st.integers(1, 9999).map(lambda n: n / 100),
    volume=st.integers(0, 10000).map(lambda n: n / 100),
    unit=st.sampled_from(["%", "cc"]),
    side=st.sampled_from(["<=", ">="]),
    gap=st.sampled_from(["", " "]),
)
def test_d_and_v_name_the_same_point(dose, volume, unit, side, gap):
    by_dose = parse_goal("A", f"D{volume}{unit}{gap}{side}{gap}{dose}{gap}Gy")
    by_volume = parse_goal("A", f"V{dose}Gy{gap}{side}{gap}{volume}{gap}{unit}")
    for goal in (by_dose, by_volume):
        assert (goal.dose_gy, goal.volume, goal.volume_unit) == (dose, volume, unit)
        assert goal.upper == (side == "<=")
    assert (by_dose.metric, by_dose.unit, by_volume.unit) == (Metric.DOSE_AT_VOLUME, "Gy", unit)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[goals]\nA = ["D95% about 57"]', "cannot read the goal"),
        ('[goals]\nA = ["D120% >= 5 Gy"]', "more than 100%"),
        ('[goals]\nA = ["Dmax <= 5 cc"]', "needs a dose"),
        ("[goals]\nA = [57]", "is not a goal"),
        ('[goals]\nA = [{ goal = "Dmax <= 5 Gy", priorty = 1 }]', 'Did you mean "priority"'),
        ("fraction = 3", 'Did you mean "fractions"'),
        ("fractions = 0", "whole number"),
        ("format = 99", "later release"),
        ("prescribed = { A = 57 }", "with its unit"),
        ("published = { A = { gamma = 2 } }", "below 2"),
        ("[goals", "not valid TOML"),
    ],
)
def test_faults_name_the_file_and_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"prescription\.toml: .*{message}"):
        read(tmp_path, text)
