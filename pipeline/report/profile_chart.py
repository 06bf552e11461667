"""Each dose along the three patient axes through one point, with the difference below."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pipeline.evaluation import Findings, plan_title, shared_unit
from pipeline.report.figures import add_key, key_height_in, new_figure
from pipeline.structures import points_at, to_index

_TITLES = ("x, right to left (mm)", "y, front to back (mm)", "z, feet to head (mm)")
_LINES: tuple[tuple[str, Any], ...] = (("#0b62a4", "-"), ("#c2410c", "--"), ("#3f3f46", ":"))
_STEP_MM, _SHOWN_SHARE, _BESIDE_MM = 0.5, 0.02, 15.0


def profile_point_mm(findings: Findings) -> tuple[str, np.ndarray]:
    """The isocentre, unless it lies outside the high dose, as that of a half-blocked field does."""
    assert findings.recomputed is not None
    plan, point_mm = findings.plans[-1], np.array(findings.recomputed.isocentre_xyz_mm)
    at_gy = points_at(plan.grid, to_index(plan.grid, point_mm[None])).read(plan.dose_gy)[0]
    if at_gy >= 0.7 * plan.dose_gy.max():
        return "the isocentre", point_mm
    high = np.argwhere(plan.dose_gy >= 0.8 * plan.dose_gy.max())[:, ::-1]
    middle = high[np.linalg.norm(high - high.mean(axis=0), axis=1).argmin()]
    return (
        "the middle of the high dose",
        plan.grid.origin_xyz_mm + middle * plan.grid.spacing_xyz_mm,
    )


def profile_chart(findings: Findings) -> Figure:
    plans, point_mm = findings.plans[: len(_LINES)], profile_point_mm(findings)[1]
    key = [
        (Line2D([], [], color=c, linestyle=s), plan_title(plan))
        for plan, (c, s) in zip(plans, _LINES, strict=False)
    ]
    below_in, rows = key_height_in(key) + 0.5, [3, 1.2][: len(plans)]
    figure = new_figure(8.0, height_in := below_in + 0.35 + 0.75 * sum(rows))
    box = {"left": 0.09, "right": 0.98, "bottom": below_in / height_in, "top": 1 - 0.3 / height_in}
    layout = box | {"wspace": 0.08, "hspace": 0.1, "height_ratios": rows}
    axes = figure.subplots(
        len(rows), 3, sharex="col", sharey="row", squeeze=False, gridspec_kw=layout
    )
    highest_gy = float(plans[-1].dose_gy.max())
    for axis, title in enumerate(_TITLES):
        first_mm, last_mm = plans[0].grid.centres_mm(axis)[[0, -1]]
        along_mm = np.arange(first_mm, last_mm + _STEP_MM, _STEP_MM)
        line_mm = np.where(np.arange(3) == axis, along_mm[:, None], point_mm)
        doses_gy = np.array(
            [points_at(p.grid, to_index(p.grid, line_mm)).read(p.dose_gy) for p in plans]
        )
        lit_mm = along_mm[doses_gy.max(axis=0) >= _SHOWN_SHARE * doses_gy.max()]
        shown = (along_mm >= lit_mm[0] - _BESIDE_MM) & (along_mm <= lit_mm[-1] + _BESIDE_MM)
        for number, (dose_gy, (colour, style)) in enumerate(
            zip(doses_gy[:, shown], _LINES, strict=False)
        ):
            axes[0, axis].plot(along_mm[shown], dose_gy, style, color=colour, linewidth=1.3)
            if number:
                apart = 100 * (doses_gy[0, shown] - dose_gy) / highest_gy
                axes[1, axis].plot(along_mm[shown], apart, color=colour, linewidth=1)
        axes[-1, axis].set_xlabel(title)
        axes[-1, axis].locator_params("x", nbins=5, prune="both")
    axes[0, 0].set(ylabel=f"Dose ({shared_unit(plans)})", ylim=(0, None))
    if len(rows) > 1:
        axes[1, 0].set(ylabel="Difference (%)", ylim=(-6, 6), yticks=(-4, 0, 4))
    add_key(figure, key)
    return figure
