"""What one goal costs another, with what is proved out of reach shaded."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.lines import Line2D

from pipeline.evaluation import TradeoffPoint
from pipeline.report.figures import chart, chart_style, save_png
from pipeline.report.live.tradeoff import NO_PROOF, PROVED, axis_titles

_BLUE, _GREY = "#0072b2", "#c9ced4"


def write_tradeoff_chart(points: Sequence[TradeoffPoint], path: Path) -> None:
    proved = sorted((each.vary.goal.limit, each.bound) for each in points if each.bound is not None)
    key = [(Line2D([], [], color=_BLUE, marker="o"), "Plans, numbered as their folders")]
    key += [
        (Line2D([], [], color=_GREY, linewidth=7 * bool(proved)), PROVED if proved else NO_PROOF)
    ]
    places = [(each.vary.achieved, each.against.achieved) for each in points]
    with chart_style():
        figure, axes = chart(3.6, key)
        axes.plot(*zip(*places, strict=True), color=_BLUE, marker="o")
        for number, (each, place) in enumerate(zip(points, places, strict=True), 1):
            label = str(number) if each.status == "met" else f"{number}✗"
            axes.annotate(label, place, xytext=(5, 5), textcoords="offset points")
        if proved:
            # A bound also holds for any tighter limit, so the shade is a staircase.
            limits, bounds = zip(*proved, strict=True)
            axes.plot(limits, bounds, color="#555d66", marker="_", linestyle="")
            axes.margins(0.08, 0.15)
            (left, right), (low, high) = axes.get_xlim(), axes.get_ylim()
            tight = left if points[0].vary.goal.at_most else right
            beyond = low if points[0].against.goal.at_most else high
            for limit, bound in proved:
                axes.fill_between([tight, limit], bound, beyond, color=_GREY, linewidth=0, zorder=1)
            axes.set(xlim=(left, right), ylim=(low, high))
        across, along = axis_titles(points[0])
        axes.set(xlabel=across, ylabel=along)
        save_png(figure, path)
