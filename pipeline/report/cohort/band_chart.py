"""A population DVH chart per structure."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

from markupsafe import Markup
from matplotlib.lines import Line2D

from pipeline.evaluation import Band
from pipeline.report.figures import chart, chart_style, inline_svg

_COLOURS = ("#0072b2", "#d55e00", "#007a59", "#a8508a", "#555d66")
_DASHES = ("-", "--", "-.", ":")
_HEIGHT_IN = 2.2


def band_charts(bands: Mapping[str, Sequence[Band]]) -> dict[str, Markup]:
    """A plan has the same colour and dashes in every chart."""
    plans = dict.fromkeys((band.plan, band.dose_unit) for each in bands.values() for band in each)
    pens = dict(zip(plans, zip(cycle(_COLOURS), cycle(_DASHES)), strict=False))
    with chart_style():
        return {name: _draw(each, pens) for name, each in bands.items()}


def _draw(bands: Sequence[Band], pens: Mapping[tuple[str, str], tuple[str, Any]]) -> Markup:
    key = []
    for band in bands:
        colour, dashes = pens[band.plan, band.dose_unit]
        median = Line2D(band.doses_gy, band.quartiles_percent[1], color=colour, linestyle=dashes)
        key.append((median, f"{band.plan}, {band.dose_unit} (n = {band.count})"))
    figure, axes = chart(_HEIGHT_IN, key)
    for band, (median, _) in zip(bands, key, strict=True):
        lower, _, upper = band.quartiles_percent
        axes.fill_between(band.doses_gy, lower, upper, color=median.get_color(), alpha=0.2, lw=0)
        axes.add_line(median)
    unit = " or ".join(sorted({band.dose_unit for band in bands}))
    axes.set(xlim=(0, bands[0].doses_gy[-1]), ylim=(0, 102))
    axes.set(xlabel=f"Dose ({unit})", ylabel="Volume (%)")
    return inline_svg(figure)
