"""The highest score, on matrices small enough to work out by hand."""

import pytest

from tests.solver.test_missed_goals import solved

# One beamlet, which gives the organ half of the target's dose.
SHARED = [[1], [0.5]], {"T": [0], "O": [1]}


def worth(text, points, **more):
    return [{"goal": text, "points": points} | more]


@pytest.mark.parametrize(("target", "organ"), [(10, 2), (2, 10)])
def test_a_goal_worth_two_points_is_given_up_for_one_worth_ten(target, organ):
    goals = {"T": worth("Dmin >= 60 Gy", target), "O": worth("Dmax <= 10 Gy", organ)}
    _, dose_gy = solved(*SHARED, {"goals": goals})
    assert (dose_gy[0] >= 60, dose_gy[1] <= 10) == (target > organ, organ > target)


def test_two_goals_together_outweigh_one_that_is_worth_more_than_either():
    goals = {
        "T": worth("Dmin >= 60 Gy", 6),
        "O": [*worth("Dmax <= 10 Gy", 4), *worth("Dmean <= 12 Gy", 4)],
    }
    assert solved(*SHARED, {"goals": goals})[1][1] <= 10


def test_points_are_traded_up_to_where_the_slopes_cross():
    # From 40 to 50 Gy the target gains 1 point a Gy. The organ loses 0.25 from 40 Gy on.
    goals = {
        "T": worth("Dmin >= 50 Gy", 10, acceptable="40 Gy"),
        "O": worth("Dmax <= 20 Gy", 5, acceptable="30 Gy"),
    }
    assert solved(*SHARED, {"goals": goals})[1][0] == pytest.approx(50, abs=0.3)


def test_a_goal_without_points_comes_before_all_that_have_some():
    goals = {"T": worth("Dmin >= 60 Gy", 100), "O": ["Dmax <= 10 Gy"]}
    assert solved(*SHARED, {"goals": goals})[1][1] <= 10
