"""Isodose, difference and gamma figures for a paper: a row for each plane."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import Normal, Stroke
from PIL import Image

from pipeline.evaluation import Findings, difference_unit, plan_title, scaled_label, shared_unit
from pipeline.report.colours import Ink
from pipeline.report.figures import KeyEntry, add_key, key_height_in, new_figure
from pipeline.report.planes.maps import GAMMA_SCALE, Scale, difference_scale
from pipeline.report.planes.scene import Scene
from pipeline.report.planes.slices import Lines, Slice
from pipeline.report.wording import pass_rate

_WIDTH_IN, _LEFT_IN, _TITLE_IN, _GAP_IN, _BAR_IN, _WIDEST_PANEL_IN = 8.0, 0.35, 0.6, 0.05, 0.65, 3.0
_SIZE_PT_PER_IN = 8.5  # at which a plane's title is as long as its panel is high
_ON_DARK: dict[str, Any] = {
    "linestyle": "--",
    "path_effects": [
        Stroke(linewidth=6, foreground="#333333", dashes={"dash_offset": 0, "dash_list": None}),
        Normal(),
    ],
}


def slice_figures(
    findings: Findings, scene: Scene, cuts: Sequence[Slice], inks: Mapping[str, Ink]
) -> Iterator[tuple[str, Figure]]:
    """Each figure with the stem of its file name."""
    yield "isodoses", _isodoses(findings, scene, cuts, inks)
    for index, each in enumerate(findings.comparisons):
        washes = [cut.washes[index] for cut in cuts]
        reference = scaled_label(each.reference)
        title = f"{each.plan.label} − {reference}"
        unit = difference_unit(each.plan, each.reference)
        label = f"Difference ({unit}); clear within ±{scene.difference_limit_gy / 10:g}"
        scale = difference_scale(scene.difference_limit_gy)
        figure = _washes(cuts, [row[:1] for row in washes], [title], scale, label, inks)
        yield f"difference_{index + 1}", figure
        if each.gammas:
            titles = [f"{gamma.criteria}: {pass_rate(gamma)}" for gamma in each.gammas]
            label = f"Gamma of {each.plan.label} against {reference}; hatched above 1"
            figure = _washes(cuts, [row[1:] for row in washes], titles, GAMMA_SCALE, label, inks)
            yield f"gamma_{index + 1}", figure


def _isodoses(
    findings: Findings, scene: Scene, cuts: Sequence[Slice], inks: Mapping[str, Ink]
) -> Figure:
    unit = shared_unit(findings.plans)
    key: list[KeyEntry] = [
        (Line2D([], [], color=level.colour, **_ON_DARK), f"{level.dose_gy:.4g} {unit}")
        for level in scene.levels
    ]
    key += [
        (Line2D([], [], color=ink.colour), name)
        for name, ink in inks.items()
        if any(name in cut.outlines for cut in cuts)
    ]
    titles = [plan_title(plan) for plan in findings.plans]
    figure, rows = _panels(cuts, titles, key_height_in(key), _WIDTH_IN)
    for cut, row in zip(cuts, rows, strict=True):
        for axes, isodoses in zip(row, cut.isodoses, strict=True):
            _outline(axes, cut, inks)
            for level, lines in reversed(isodoses.items()):
                _draw(axes, lines, color=level.colour, linewidth=0.7, linestyle="--")
    add_key(figure, key)
    return figure


def _washes(
    cuts: Sequence[Slice],
    washes: Sequence[Sequence[Image.Image]],
    titles: Sequence[str],
    scale: Scale,
    label: str,
    inks: Mapping[str, Ink],
) -> Figure:
    width_in = min(2 * _LEFT_IN + _WIDEST_PANEL_IN * len(titles), _WIDTH_IN)
    figure, rows = _panels(cuts, titles, _BAR_IN + 0.2, width_in)
    for cut, row, images in zip(cuts, rows, washes, strict=True):
        for axes, image in zip(row, images, strict=True):
            _show(axes, cut, np.asarray(image.convert("RGBA")))
            _outline(axes, cut, inks)
    height_in = figure.get_figheight()
    bar = figure.add_axes((0.15, _BAR_IN / height_in, 0.7, 0.12 / height_in))
    colours = ScalarMappable(Normalize(scale.low, scale.high), ListedColormap(list(scale.colours)))
    ticks = np.linspace(scale.low, scale.high, 5)
    figure.colorbar(
        colours,
        bar,
        orientation="horizontal",
        label=label,
        ticks=ticks,
        extend="both" if scale.low else "max",
    )
    return figure


def _panels(
    cuts: Sequence[Slice], titles: Sequence[str], foot_in: float, width_in: float
) -> tuple[Figure, list[list[Axes]]]:
    pitch_in = min((width_in - 2 * _LEFT_IN) / len(titles), _WIDEST_PANEL_IN)
    panel_in, left_in = pitch_in - _GAP_IN, (width_in - pitch_in * len(titles)) / 2
    heights_in = [panel_in * cut.view_mm[3] / cut.view_mm[2] for cut in cuts]
    total_in = _TITLE_IN + sum(heights_in) + _GAP_IN * len(cuts) + foot_in
    figure, rows, top_in = new_figure(width_in, total_in), [], total_in - _TITLE_IN
    for column, title in enumerate(titles):
        x = (left_in + pitch_in * column + panel_in / 2) / width_in
        title = textwrap.fill(title, max(int(13 * panel_in), 8), max_lines=2)
        figure.text(x, (top_in + _GAP_IN) / total_in, title, ha="center", va="bottom")
    for cut, height_in in zip(cuts, heights_in, strict=True):
        x, y = (left_in - 0.15) / width_in, (top_in - height_in / 2) / total_in
        title = cut.title.replace(", ", "\n")
        size_pt = np.clip(_SIZE_PT_PER_IN * height_in, 5, 7.5)
        figure.text(x, y, title, rotation=90, ha="center", va="center", fontsize=size_pt)
        box = (top_in - height_in) / total_in, panel_in / width_in, height_in / total_in
        lefts = [(left_in + pitch_in * column) / width_in for column in range(len(titles))]
        rows.append([_anatomy(figure.add_axes((left, *box)), cut) for left in lefts])
        top_in -= height_in + _GAP_IN
    return figure, rows


def _anatomy(axes: Axes, cut: Slice) -> Axes:
    axes.set_axis_off()
    _show(axes, cut, np.asarray(cut.ct) if cut.ct else np.zeros((1, 1), np.uint8))
    left_mm, top_mm, width_mm, height_mm = cut.view_mm
    axes.set(xlim=(left_mm, left_mm + width_mm), ylim=(top_mm + height_mm, top_mm))
    style: dict[str, Any] = {"color": "white", "transform": axes.transAxes, "va": "center"}
    places = (0.04, 0.5), (0.96, 0.5), (0.5, 0.93), (0.5, 0.06)
    for side, (x, y) in zip(cut.plane.sides, places, strict=True):
        axes.text(x, y, side, ha="center", fontweight="bold", **style)
    above: dict[str, Any] = {"xycoords": axes.transAxes, "textcoords": "offset points"}
    axes.annotate(f"{cut.scale_bar_mm} mm", (0.04, 0.03), (0, 3), color="white", size=7, **above)
    ends = 0.04, 0.04 + cut.scale_bar_mm / width_mm
    axes.add_artist(Line2D(ends, (0.03, 0.03), color="white", transform=axes.transAxes))
    return axes


def _outline(axes: Axes, cut: Slice, inks: Mapping[str, Ink]) -> None:
    for name, lines in cut.outlines.items():
        _draw(axes, lines, color=inks[name].colour, linewidth=0.9)


def _show(axes: Axes, cut: Slice, pixels: np.ndarray) -> None:
    left_mm, top_mm, width_mm, height_mm = cut.view_mm
    extent = left_mm, left_mm + width_mm, top_mm + height_mm, top_mm
    axes.imshow(pixels, "gray", vmin=0, vmax=255, extent=extent, interpolation="none")


def _draw(axes: Axes, lines_mm: Lines, **style: Any) -> None:
    gap = np.full((1, 2), np.nan)
    x_mm, y_mm = np.vstack([part for line_mm in lines_mm for part in (line_mm, gap)]).T
    axes.add_artist(Line2D(x_mm, y_mm, **style))
