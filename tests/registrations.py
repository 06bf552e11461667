"""DICOM REG files for tests, written with pydicom alone."""

import numpy as np
from pydicom import uid
from scipy.spatial.transform import Rotation

from tests.dicom_files import FRAME_UID, _new, _save, item

EARLIER_UID = "2.25.77"


def move(shift_xyz_mm, turns_xyz_deg):
    """A 4 × 4 matrix."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", turns_xyz_deg, degrees=True).as_matrix()
    matrix[:3, 3] = shift_xyz_mm
    return matrix


def write_registration(path, matrices_by_frame, own_uid=FRAME_UID, **attributes):
    """Each frame's matrices take it, one after another, into the frame `own_uid`."""
    dataset = _new(uid.SpatialRegistrationStorage, "REG")
    dataset.FrameOfReferenceUID = own_uid
    dataset.RegistrationSequence = [
        item(
            FrameOfReferenceUID=frame_uid,
            MatrixRegistrationSequence=[item(MatrixSequence=[_matrix(each) for each in matrices])],
        )
        for frame_uid, matrices in matrices_by_frame.items()
    ]
    return _save(dataset, path, attributes)


def _matrix(matrix):
    values = [f"{value:.9g}" for value in np.ravel(matrix)]
    return item(
        FrameOfReferenceTransformationMatrix=values,
        FrameOfReferenceTransformationMatrixType="RIGID",
    )
