"""Dose maps and DVHs of an experiment: a row per prescription."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import NDArray
from PIL import Image

from benchmarks.paper_case import METHODS, Experiment, Outcome
from pipeline.core import Metric
from pipeline.evaluation import dvh_of
from pipeline.solver import Problem

_COLOURS = dict(zip(METHODS, ("#D55E00", "#0072B2", "#777777"), strict=True))
_MARGIN_MM = 18
_ISODOSE_SHARES = np.array([0.1, 0.3, 0.5, 0.7, 0.9, 1.0, 1.1, 1.2])
_BANDS = ["#fff", "#def", "#ace", "#7cb", "#cea", "#fe8", "#fa6", "#d32", "#707"]


def draw(experiment: Experiment, outcomes: Mapping[str, Sequence[Outcome]], path: Path) -> None:
    figure = Figure(figsize=(11.5, 2.5 * len(outcomes) + 0.8), layout="constrained")
    rows = figure.subplots(len(outcomes), 4, width_ratios=[1, 1, 1, 1.7], squeeze=False)
    for row, (kind, plans) in zip(rows, outcomes.items(), strict=True):
        problem = experiment.problems[kind]
        for axes, plan in zip(row[:-1], plans, strict=True):
            _dose_map(axes, experiment, problem, plan)
        row[0].set_ylabel(kind, fontsize=11, fontweight="bold")
        _dvhs(row[-1], experiment, problem, plans)
    rows[-1, -1].set_xlabel("Dose (Gy)")
    key = [Line2D([], [], color=colour, label=method) for method, colour in _COLOURS.items()]
    key += [
        Line2D([], [], color="black", label=experiment.target),
        Line2D([], [], color="black", linestyle="--", label=experiment.organ),
        Line2D([], [], color="black", linestyle="", marker="v", label="goal"),
    ]
    figure.legend(handles=key, loc="outside upper right", ncols=len(key), frameon=False)
    bands = rows[0, 0].collections[0]
    figure.colorbar(bands, ax=rows[-1, :-1], location="bottom", aspect=45, label="Dose (Gy)")
    png = io.BytesIO()
    figure.savefig(png, dpi=90)
    # A palette makes the file a third of the size.
    Image.open(png).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path)


def _dose_map(axes: Axes, experiment: Experiment, problem: Problem, plan: Outcome) -> None:
    grid = experiment.grid
    target, organ = (_shares(experiment, problem, n) for n in (experiment.target, experiment.organ))
    plane = int(target.sum(axis=(1, 2)).argmax())
    x_mm, y_mm = grid.centres_mm(0), grid.centres_mm(1)
    levels_gy = _ISODOSE_SHARES * problem.targets_gy[experiment.target]
    dose_gy = plan.dose_gy.reshape(grid.shape_zyx)[plane]
    axes.contourf(x_mm, y_mm, dose_gy, levels_gy, colors=_BANDS, extend="both")
    for shares, style in ((target, "-"), (organ, "--")):
        axes.contour(x_mm, y_mm, shares[plane], [0.5], colors="k", linestyles=style, linewidths=1)
    rows, columns = np.nonzero(target[plane] + organ[plane])
    axes.set_xlim(x_mm[columns.min()] - _MARGIN_MM, x_mm[columns.max()] + _MARGIN_MM)
    axes.set_ylim(y_mm[rows.max()] + _MARGIN_MM, y_mm[rows.min()] - _MARGIN_MM)
    axes.set(aspect="equal", xticks=[], yticks=[])
    met = sum(verdict.met for verdict in plan.verdicts)
    axes.set_title(f"{plan.method}: {met} of {len(plan.verdicts)} goals", fontsize=10)


def _shares(experiment: Experiment, problem: Problem, name: str) -> NDArray[np.float64]:
    shares = np.zeros(experiment.grid.voxel_count)
    voxels, inside = problem.regions[name].voxels
    shares[voxels] = inside
    return shares.reshape(experiment.grid.shape_zyx)


def _dvhs(axes: Axes, experiment: Experiment, problem: Problem, plans: Sequence[Outcome]) -> None:
    for name, style in ((experiment.target, "-"), (experiment.organ, "--")):
        region = problem.regions[name]
        for plan in plans:
            dvh = dvh_of(region, plan.dose_gy)
            percent = np.append(100, 100 * dvh.knots_cc / dvh.volume_cc)
            axes.plot(np.append(0, dvh.knots_gy), percent, style, color=_COLOURS[plan.method])
        for goal in problem.prescription.goals:
            if goal.structure == name and goal.metric is not Metric.MEAN:
                at = goal.dose_gy, 100 * goal.hot_fraction(region.volume_cc)
                axes.plot(*at, "kv" if goal.upper else "k^", markersize=5, clip_on=False)
    axes.set(xlim=(0, 1.25 * problem.targets_gy[experiment.target]), ylim=(0, 103))
    axes.set_ylabel("Volume (%)")
    axes.grid(color="#e5e5e5")
    axes.spines[["top", "right"]].set_visible(False)
