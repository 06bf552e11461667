import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom import uid

from dicom_io import InputError, read_registration
from tests.dicom_files import FRAME_UID, base_dose_gy, write_dose
from tests.registrations import EARLIER_UID, move, write_registration

SHIFTS = st.tuples(*[st.floats(-300, 300)] * 3)
TURNS = st.tuples(*[st.floats(-80, 80)] * 3)
POINT = np.array([12.0, -40, 7, 1])


def read(path):
    return read_registration(path, EARLIER_UID, FRAME_UID, pytest.fail)


@given(SHIFTS, TURNS)
def test_a_registration_is_the_same_whichever_way_it_was_made(tmp_path, shift_mm, turns_deg):
    matrix, third = move(shift_mm, turns_deg), move((5, 6, 7), (10, 0, 20))
    ways = [
        ({FRAME_UID: [np.eye(4)], EARLIER_UID: [matrix]}, FRAME_UID),
        ({FRAME_UID: [np.linalg.inv(matrix)]}, EARLIER_UID),
        ({FRAME_UID: [third], EARLIER_UID: [matrix, third]}, "2.25.99"),
    ]
    for way in ways:
        rigid = read(write_registration(tmp_path / "reg.dcm", *way))
        assert rigid.moved(POINT[:3]) == pytest.approx((matrix @ POINT)[:3], abs=1e-4)
        assert rigid.angles_xyz_deg == pytest.approx(turns_deg, abs=1e-4)


@pytest.mark.parametrize(
    ("frames", "attributes", "words"),
    [
        ({}, {"SOPClassUID": uid.DeformableSpatialRegistrationStorage}, "deformable registration"),
        ({"2.25.5": [np.eye(4)]}, {}, "frame of reference of the earlier scan"),
        ({EARLIER_UID: [np.diag([1.02, 1, 1, 1])]}, {}, "scales, shears or mirrors"),
        ({EARLIER_UID: [np.diag([-1, 1, 1, 1])]}, {}, "scales, shears or mirrors"),
        ({EARLIER_UID: []}, {}, "damaged or incomplete"),
    ],
)
def test_what_is_no_rigid_link_of_the_two_frames_is_refused(tmp_path, frames, attributes, words):
    with pytest.raises(InputError, match=words):
        read(write_registration(tmp_path / "reg.dcm", frames, **attributes))


def test_a_dose_is_no_registration(tmp_path):
    with pytest.raises(InputError, match="no DICOM REG; its modality is RTDOSE"):
        read(write_dose(tmp_path / "reg.dcm", base_dose_gy()))
