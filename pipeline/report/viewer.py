"""The slices that one can scroll through, as many as fit in a given number of bytes."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup
from PIL import Image

from pipeline.evaluation import Findings
from pipeline.report.cuts import AXIAL, Plane
from pipeline.report.scene import Scene
from pipeline.report.slices import Lines, Slice, take_slice

# Each slice costs time as well as bytes.
_MOST_AXIAL, _MOST_OTHER = 48, 12
_LEAST_DETAIL = 0.02


@dataclass(frozen=True)
class Frame:
    key: str
    at_mm: float
    title: str
    layers: Markup
    """SVG groups for panels to use, with ids that start with `key`."""


@dataclass(frozen=True)
class Stack:
    focus: Slice
    frames: list[Frame]

    @property
    def start(self) -> int:
        return [frame.at_mm for frame in self.frames].index(self.focus.at_mm)


def build_stacks(
    findings: Findings,
    scene: Scene,
    focus_slices: Sequence[Slice],
    numbers: dict[str, int],
    budget_bytes: int,
) -> list[Stack]:
    """`numbers` gives each structure's number on the page."""

    def frame_at(plane: Plane, at_mm: float, step: int, detail: float = 1.0) -> Frame:
        return _frame(take_slice(findings, scene, plane, at_mm, detail), step, numbers)

    firsts, detail = [_frame(each, 0, numbers) for each in focus_slices], 1.0
    while sum(map(_bytes, firsts)) > budget_bytes / 2 and detail > _LEAST_DETAIL:
        detail /= 2
        firsts = [frame_at(each.plane, each.at_mm, 0, detail) for each in focus_slices]
    frames = {each.plane: [first] for each, first in zip(focus_slices, firsts, strict=True)}
    spent_bytes = sum(map(_bytes, firsts))
    # Coarse steps come first, so running out of room thins the stacks, far ends first.
    places = [place for plane in frames for place in _places(findings, scene, plane)]
    for plane, at_mm, step in sorted(
        places, key=lambda place: (-(place[2] & -place[2]), abs(place[2]))
    ):
        frame = frame_at(plane, at_mm, step, detail)
        spent_bytes += _bytes(frame)
        if spent_bytes > budget_bytes:
            break
        frames[plane].append(frame)
    return [
        Stack(each, sorted(frames[each.plane], key=lambda frame: frame.at_mm))
        for each in focus_slices
    ]


def _places(findings: Findings, scene: Scene, plane: Plane) -> list[tuple[Plane, float, int]]:
    """Whole numbers of voxels from the focus, each with its count of steps."""
    low_mm, high_mm = scene.box_xyz_mm[:, plane.normal]
    focus_mm = scene.focus_xyz_mm[plane.normal]
    voxel_mm = (scene.ct or findings.plans[0]).grid.spacing_xyz_mm[plane.normal]
    most = _MOST_AXIAL if plane is AXIAL else _MOST_OTHER
    step_mm = voxel_mm * np.ceil((high_mm - low_mm) / most / voxel_mm)
    steps = range(int((low_mm - focus_mm) / step_mm), int((high_mm - focus_mm) / step_mm) + 1)
    return [(plane, focus_mm + step * step_mm, step) for step in steps if step]


def _bytes(frame: Frame) -> int:
    return len(frame.layers) + 200  # with its entry in the list of frames


def _frame(cut: Slice, step: int, numbers: dict[str, int]) -> Frame:
    """No text of the user's goes in here: structures appear by number."""
    groups = {
        "ct": _image(cut, cut.ct, "jpeg") if cut.ct else "",
        "outlines": "".join(
            f'<path class="outline structure-{numbers[name]}" d="{_path(lines)}"/>'
            for name, lines in cut.outlines.items()
        ),
    }
    for index, isodoses in enumerate(cut.isodoses):
        groups[f"plan-{index}"] = "".join(
            f'<path class="isodose" stroke="{level.colour}" d="{_path(lines)}"/>'
            for level, lines in reversed(isodoses.items())
        )
    for index, washes in enumerate(cut.washes):
        for kind, wash in enumerate(washes):
            groups[f"wash-{index}-{kind}"] = _image(cut, wash, "png")
    key = f"{cut.plane.name.lower()}{step}"
    layers = "".join(f'<g id="{key}-{name}">{content}</g>' for name, content in groups.items())
    return Frame(key, cut.at_mm, cut.title, Markup(layers))


def _image(cut: Slice, image: Image.Image, kind: str) -> str:
    buffer = io.BytesIO()
    image.save(buffer, kind, quality=82, compress_level=3)
    box = 'x="{:.2f}" y="{:.2f}" width="{:.2f}" height="{:.2f}"'.format(*cut.view_mm)
    uri = f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return f'<image {box} preserveAspectRatio="none" href="{uri}"/>'


def _path(lines_mm: Lines) -> str:
    return "".join(
        "M" + ("%.1f,%.1f " * len(line_mm)) % tuple(line_mm.ravel().tolist())
        for line_mm in lines_mm
    )
