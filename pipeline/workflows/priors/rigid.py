"""Rigid registration of two CTs, by SimpleITK. docs/prior-courses.md has the method."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dicom_io import CtVolume, Rigid

# Air and the padding round an image count alike, and metal as no more than dense bone.
_LEAST_HU, _MOST_HU, _BODY_HU = -1000, 1500, -500
_STAGES_MM = 8.0, 4.0, 2.0
_SAMPLES = 40_000
_SLIDE_STEP_MM = 20.0
_MOST_STARTS = 3


def registered(earlier: CtVolume, own: CtVolume) -> tuple[Rigid, float]:
    """From the earlier CT's frame to the patient's, and the correlation of the HU that it gives.

    Raises ValueError if the two cannot be brought to overlap.
    """
    import SimpleITK as sitk  # slow to import, and most runs do without it

    stages = [(_image(sitk, own, mm), _image(sitk, earlier, mm), mm) for mm in _STAGES_MM]
    try:
        ends = (_descended(sitk, *stages[0], start) for start in _starts(sitk, *stages[0][:2]))
        transform, metric = min(ends, key=lambda end: end[1])
        for stage in stages[1:]:
            transform, metric = _descended(sitk, *stage, transform)
    except RuntimeError as error:
        raise ValueError("they have no part in common") from error
    # The transform takes a point of the fixed image, the patient's, to the moving one.
    rotation = np.reshape(transform.GetMatrix(), (3, 3))
    return Rigid(rotation, np.array(transform.TransformPoint((0, 0, 0)))).inverse, (-metric) ** 0.5


def _image(sitk: Any, ct: CtVolume, voxel_mm: float) -> Any:
    image = sitk.GetImageFromArray(ct.hounsfield.clip(_LEAST_HU, _MOST_HU).astype(np.float32))
    image.SetOrigin(ct.grid.origin_xyz_mm)
    image.SetSpacing(ct.grid.spacing_xyz_mm)
    sizes = zip(ct.grid.spacing_xyz_mm, ct.grid.shape_zyx[::-1], strict=True)
    image = sitk.BinShrink(image, [max(min(int(voxel_mm / mm), n // 8), 1) for mm, n in sizes])
    return sitk.SmoothingRecursiveGaussian(image, voxel_mm / 2)


def _starts(sitk: Any, fixed: Any, moving: Any) -> list[Any]:
    """The bodies' middles meet. Scans differ in length, so the best slides along z are tried."""
    (own_mm, own_length_mm), (earlier_mm, length_mm) = (_body(sitk, e) for e in (fixed, moving))
    reach = int(
        (abs(own_length_mm - length_mm) + min(own_length_mm, length_mm)) / 2 / _SLIDE_STEP_MM
    )
    method, scored = _method(sitk, fixed, _STAGES_MM[0]), []
    for slide_mm in _SLIDE_STEP_MM * np.arange(-reach, reach + 1):
        shift_mm = earlier_mm - own_mm + (0, 0, slide_mm)
        start = sitk.Euler3DTransform(own_mm.tolist(), 0, 0, 0, shift_mm.tolist())
        method.SetInitialTransform(start)
        scored.append((method.MetricEvaluate(fixed, moving), start))
    return [start for _, start in sorted(scored, key=lambda each: each[0])[:_MOST_STARTS]]


def _body(sitk: Any, image: Any) -> tuple[NDArray[np.float64], float]:
    """Its centre, and its length along z."""
    index_xyz = np.argwhere(sitk.GetArrayViewFromImage(image) > _BODY_HU)[:, ::-1]
    if not len(index_xyz):
        raise ValueError("one of them shows only air")
    xyz_mm = index_xyz * np.array(image.GetSpacing()) + image.GetOrigin()
    return xyz_mm.mean(axis=0), float(np.ptp(xyz_mm[:, 2]))


def _method(sitk: Any, fixed: Any, voxel_mm: float) -> Any:
    method = sitk.ImageRegistrationMethod()
    method.SetMetricAsCorrelation()
    method.SetInterpolator(sitk.sitkLinear)
    # The body and the air just outside it. Far air would make any overlap look good.
    method.SetMetricFixedMask(near := sitk.BinaryDilate(fixed > _BODY_HU, [2, 2, 2]))
    count = int(np.count_nonzero(sitk.GetArrayViewFromImage(near)))
    method.SetMetricSamplingStrategy(method.RANDOM)
    method.SetMetricSamplingPercentage(min(_SAMPLES / max(count, 1), 1.0), seed=1)
    method.SetOptimizerAsRegularStepGradientDescent(
        voxel_mm / 2, voxel_mm / 200, 200, relaxationFactor=0.6, gradientMagnitudeTolerance=1e-12
    )
    method.SetOptimizerScalesFromPhysicalShift()
    return method


def _descended(
    sitk: Any, fixed: Any, moving: Any, voxel_mm: float, start: Any
) -> tuple[Any, float]:
    """The transform, and minus its squared correlation."""
    method, transform = _method(sitk, fixed, voxel_mm), sitk.Euler3DTransform(start)
    method.SetInitialTransform(transform, inPlace=True)
    method.Execute(fixed, moving)
    return transform, min(method.GetMetricValue(), 0.0)
