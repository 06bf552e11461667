"""Isodose, difference and gamma figures for a paper: a row for each plane."""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image

from pipeline.evaluation import (
    RESEARCH_ONLY,
    Findings,
    difference_unit,
    plan_title,
    scaled_label,
    shared_unit,
)
from pipeline.report.colours import Ink
from pipeline.report.figures import key_columns, key_label
from pipeline.report.planes.drawing import Box, Drawing, as_png
from pipeline.report.planes.maps import GAMMA_SCALE, ColourScale, difference_scale
from pipeline.report.planes.scene import Scene
from pipeline.report.planes.slices import Lines, Slice
from pipeline.report.wording import pass_rate

_WIDTH_PT, _LEFT_PT, _TITLE_PT, _GAP_PT, _WIDEST_PANEL_PT = 576.0, 25.2, 43.2, 3.6, 216.0
_BAR_FOOT_PT, _BAR_PT, _KEY_LEFT_PT, _KEY_ROW_PT, _HANDLE_PT = 61.2, 8.6, 54.0, 13.3, 17.0
_LETTER_PT = 5.5  # of a panel's title
_SIZE_PER_HEIGHT = 0.118  # at which a plane's title is as long as its panel is high


@dataclass(frozen=True)
class _Panel:
    cut: Slice
    box: Box

    def on_page(self, lines_mm: Lines) -> Lines:
        scale = self.box[2] / self.cut.view_mm[2]
        return [(line_mm - self.cut.view_mm[:2]) * scale + self.box[:2] for line_mm in lines_mm]

    def at(self, across: float, down: float) -> tuple[float, float]:
        """The place at these shares of its width and height."""
        left_pt, top_pt, width_pt, height_pt = self.box
        return left_pt + across * width_pt, top_pt + down * height_pt


def slice_figures(
    findings: Findings, scene: Scene, cuts: Sequence[Slice], inks: Mapping[str, Ink]
) -> Iterator[tuple[str, str]]:
    """Each figure's SVG, after the stem of its file name."""
    cts = [as_png(cut.ct or Image.new("L", (1, 1))) for cut in cuts]
    yield "isodoses", _isodoses(findings, scene, cuts, cts, inks)
    for index, each in enumerate(findings.comparisons):
        washes = [cut.washes[index] for cut in cuts]
        reference = scaled_label(each.reference)
        title = f"{each.plan.label} minus {reference}"
        unit = difference_unit(each.plan, each.reference)
        label = f"Difference ({unit}); clear within ±{scene.difference_limit_gy / 10:g}"
        scale = difference_scale(scene.difference_limit_gy)
        svg = _washes(cuts, cts, [row[:1] for row in washes], [title], scale, label, inks)
        yield f"difference_{index + 1}", svg
        if each.gammas:
            titles = [f"{gamma.criteria}: {pass_rate(gamma)}" for gamma in each.gammas]
            label = f"Gamma of {each.plan.label} against {reference}; hatched above 1"
            svg = _washes(cuts, cts, [row[1:] for row in washes], titles, GAMMA_SCALE, label, inks)
            yield f"gamma_{index + 1}", svg


def _isodoses(
    findings: Findings,
    scene: Scene,
    cuts: Sequence[Slice],
    cts: Sequence[str],
    inks: Mapping[str, Ink],
) -> str:
    unit = shared_unit(findings.plans)
    key = [(f"{level.dose_gy:.4g} {unit}", level.colour, True) for level in scene.levels]
    key += [
        (name, ink.colour, False)
        for name, ink in inks.items()
        if any(name in cut.outlines for cut in cuts)
    ]
    columns = key_columns([label for label, *_ in key])
    key_rows = math.ceil(len(key) / columns)
    titles = [plan_title(plan) for plan in findings.plans]
    drawing, rows = _panels(cuts, titles, _KEY_ROW_PT * (key_rows + 1), _WIDTH_PT)
    for cut, ct, row in zip(cuts, cts, rows, strict=True):
        for panel, isodoses in zip(row, cut.isodoses, strict=True):
            _anatomy(drawing, panel, [ct], inks)
            with drawing.clipped(panel.box):
                for level, lines_mm in reversed(isodoses.items()):
                    style = {"stroke_width": 0.7, "stroke_dasharray": "2.6 1.1"}
                    drawing.lines(panel.on_page(lines_mm), stroke=level.colour, **style)
            _bearings(drawing, panel)
    for number, entry in enumerate(key):
        column, place = divmod(number, key_rows)
        x_pt = _KEY_LEFT_PT + column * (_WIDTH_PT - _KEY_LEFT_PT - 3 * _GAP_PT) / columns
        _key_entry(drawing, x_pt, drawing.height_pt - _KEY_ROW_PT * (key_rows - place), *entry)
    return drawing.svg()


def _key_entry(
    drawing: Drawing, x_pt: float, y_pt: float, label: str, colour: str, is_isodose: bool
) -> None:
    handle = [np.array([(x_pt, y_pt), (x_pt + _HANDLE_PT, y_pt)])]
    if is_isodose:  # these colours are too pale for white paper
        drawing.lines(handle, stroke="#333333", stroke_width=6)
    dashes = "5.6 2.4" if is_isodose else "none"
    drawing.lines(handle, stroke=colour, stroke_width=1.5, stroke_dasharray=dashes)
    drawing.text(key_label(label), x_pt + _HANDLE_PT + 2 * _GAP_PT, y_pt, 8.5, "start")


def _washes(
    cuts: Sequence[Slice],
    cts: Sequence[str],
    washes: Sequence[Sequence[Image.Image]],
    titles: Sequence[str],
    scale: ColourScale,
    label: str,
    inks: Mapping[str, Ink],
) -> str:
    width_pt = min(2 * _LEFT_PT + _WIDEST_PANEL_PT * len(titles), _WIDTH_PT)
    drawing, rows = _panels(cuts, titles, _BAR_FOOT_PT, width_pt)
    for ct, row, images in zip(cts, rows, washes, strict=True):
        for panel, image in zip(row, images, strict=True):
            _anatomy(drawing, panel, [ct, as_png(image.convert("RGBA"))], inks)
            _bearings(drawing, panel)
    _colour_bar(drawing, scale, label)
    return drawing.svg()


def _colour_bar(drawing: Drawing, scale: ColourScale, label: str) -> None:
    """A pointed end also stands for all beyond it. A scale from 0 has only one."""
    left_pt, right_pt, tip_pt = (share * drawing.width_pt for share in (0.18, 0.82, 0.03))
    top_pt = drawing.height_pt - _BAR_FOOT_PT + 6
    middle_pt, foot_pt = top_pt + _BAR_PT / 2, top_pt + _BAR_PT
    left_tip_pt = left_pt - tip_pt if scale.low else left_pt
    left = np.array([(left_pt, foot_pt), (left_tip_pt, middle_pt), (left_pt, top_pt)])
    right = np.array([(right_pt, top_pt), (right_pt + tip_pt, middle_pt), (right_pt, foot_pt)])
    drawing.lines([left], fill=scale.colours[0])
    drawing.lines([right], fill=scale.colours[-1])
    # Each step reaches to the right end, so that no seam shows between two.
    starts_pt = np.linspace(left_pt, right_pt, len(scale.colours), endpoint=False)
    for colour, x_pt in zip(scale.colours, starts_pt, strict=True):
        drawing.box((x_pt, top_pt, right_pt - x_pt, _BAR_PT), fill=colour)
    lines = [np.vstack([left, right, left[:1]])]
    for x_pt, value in np.linspace((left_pt, scale.low), (right_pt, scale.high), 5):
        lines.append(np.array([(x_pt, foot_pt), (x_pt, foot_pt + 3.5)]))
        drawing.text(f"{value:g}".replace("-", "−"), x_pt, foot_pt + 10.5)
    drawing.lines(lines, stroke="black", stroke_width=0.8)
    drawing.text(label, drawing.width_pt / 2, foot_pt + 23)


def _panels(
    cuts: Sequence[Slice], titles: Sequence[str], foot_pt: float, width_pt: float
) -> tuple[Drawing, list[list[_Panel]]]:
    """The warning is part of the figure, so that it goes wherever the figure is pasted."""
    pitch_pt = min((width_pt - 2 * _LEFT_PT) / len(titles), _WIDEST_PANEL_PT)
    panel_pt, left_pt = pitch_pt - _GAP_PT, (width_pt - pitch_pt * len(titles)) / 2
    lefts_pt = [left_pt + pitch_pt * column for column in range(len(titles))]
    heights_pt = [panel_pt * cut.view_mm[3] / cut.view_mm[2] for cut in cuts]
    drawing = Drawing(width_pt, _TITLE_PT + sum(heights_pt) + _GAP_PT * len(cuts) + foot_pt)
    drawing.text(RESEARCH_ONLY, width_pt - 3 * _GAP_PT, 7, 7, "end", fill="#555d66")
    for x_pt, title in zip(lefts_pt, titles, strict=True):
        lines = textwrap.wrap(title, max(int(panel_pt / _LETTER_PT), 8), max_lines=2)
        drawing.text("\n".join(lines), x_pt + panel_pt / 2, _TITLE_PT - _GAP_PT - 5.4 * len(lines))
    rows, top_pt = [], _TITLE_PT
    for cut, height_pt in zip(cuts, heights_pt, strict=True):
        title, size_pt = (
            cut.title.replace(", ", "\n"),
            np.clip(_SIZE_PER_HEIGHT * height_pt, 5, 7.5),
        )
        drawing.text(title, left_pt - 3 * _GAP_PT, top_pt + height_pt / 2, size_pt, upright=False)
        rows.append([_Panel(cut, (x_pt, top_pt, panel_pt, height_pt)) for x_pt in lefts_pt])
        top_pt += height_pt + _GAP_PT
    return drawing, rows


def _anatomy(drawing: Drawing, panel: _Panel, pngs: Sequence[str], inks: Mapping[str, Ink]) -> None:
    for png in pngs:
        drawing.image(png, panel.box)
    with drawing.clipped(panel.box):
        for name, lines_mm in panel.cut.outlines.items():
            drawing.lines(panel.on_page(lines_mm), stroke=inks[name].colour, stroke_width=0.9)


def _bearings(drawing: Drawing, panel: _Panel) -> None:
    """The patient's directions, and a scale bar."""
    cut, places = panel.cut, ((0.04, 0.5), (0.96, 0.5), (0.5, 0.07), (0.5, 0.94))
    for side, place in zip(cut.plane.sides, places, strict=True):
        drawing.text(side, *panel.at(*place), fill="white", font_weight="bold")
    start, end = panel.at(0.04, 0.97), panel.at(0.04 + cut.scale_bar_mm / cut.view_mm[2], 0.97)
    drawing.lines([np.array([start, end])], stroke="white", stroke_width=1.5)
    drawing.text(f"{cut.scale_bar_mm} mm", start[0], start[1] - 5.5, 7, "start", fill="white")
