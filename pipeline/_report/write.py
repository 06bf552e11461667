"""Write the page and the DVH files."""

from pathlib import Path

from pipeline._findings import Findings
from pipeline._report.colours import structure_inks
from pipeline._report.dvh_chart import dvh_chart
from pipeline._report.dvh_table import write_dvh_csv
from pipeline._report.figures import chart_style, save_png
from pipeline._report.page import render_page


def write_report(findings: Findings, folder: Path) -> None:
    """Write report.html, dvh.csv and dvh.png into a folder that exists."""
    write_dvh_csv(findings.plans, folder / "dvh.csv")
    inks = structure_inks(findings.structures)
    with chart_style():
        dvh_figure = dvh_chart(findings, inks)
        save_png(dvh_figure, folder / "dvh.png")
        page = render_page(findings, inks, dvh_figure)
    (folder / "report.html").write_text(page, encoding="utf-8", errors="replace")
