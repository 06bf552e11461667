"""The results for people: the page, its figures, and the text for the terminal."""

from importlib import import_module
from typing import TYPE_CHECKING

from pipeline.report.colours import structure_inks
from pipeline.report.conflicts import conflict_notes, root_cause, rule_lines
from pipeline.report.live.tradeoff import tradeoff_table
from pipeline.report.text import gamma_lines, goal_table
from pipeline.report.wording import bound_lines, stop_line

if TYPE_CHECKING:
    from pipeline.report.cohort.page import render_cohort_page
    from pipeline.report.live.page import render_live_page
    from pipeline.report.live.tradeoff_chart import write_tradeoff_chart
    from pipeline.report.live.view import (
        colour_of,
        conflicts_view,
        curves,
        goal_view,
        plan_view,
        result_view,
        tradeoff_view,
        viewer_doses,
    )
    from pipeline.report.notebook import draw_dvhs, goals_html
    from pipeline.report.planes.viewer import pack_dose
    from pipeline.report.write import write_report

# These need matplotlib, which takes half a second to import, so they load on first use.
_MODULES = {
    "render_cohort_page": "cohort.page",
    "draw_dvhs": "notebook",
    "goals_html": "notebook",
    "write_report": "write",
    "pack_dose": "planes.viewer",
    "render_live_page": "live.page",
    "write_tradeoff_chart": "live.tradeoff_chart",
} | dict.fromkeys(
    (
        "colour_of",
        "conflicts_view",
        "curves",
        "goal_view",
        "plan_view",
        "result_view",
        "tradeoff_view",
        "viewer_doses",
    ),
    "live.view",
)


def load_drawing() -> None:
    """Import now what `write_report` needs."""
    import_module(f"{__name__}.write")


if not TYPE_CHECKING:  # so that a misspelt name is still a type error

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
