"""Write the page, its figures and its tables."""

from pathlib import Path

from pipeline._findings import Findings
from pipeline._report.colours import structure_inks
from pipeline._report.cuts import AXIAL, CORONAL, SAGITTAL
from pipeline._report.dvh_chart import dvh_chart
from pipeline._report.dvh_table import write_dvh_csv
from pipeline._report.figures import chart_style, inline_svg, save_png
from pipeline._report.page import render_page
from pipeline._report.result_tables import write_tables
from pipeline._report.scene import choose_scene
from pipeline._report.slice_figures import slice_figures
from pipeline._report.slices import take_slice


def write_report(findings: Findings, folder: Path) -> None:
    """Write report.html, dvh.csv, dvh.png, figures/ and tables/ into a folder that exists."""
    write_dvh_csv(findings.plans, folder / "dvh.csv")
    write_tables(findings, folder / "tables")
    inks, scene = structure_inks(findings.structures), choose_scene(findings)
    cuts = [
        take_slice(findings, scene, plane, scene.focus_xyz_mm[plane.normal])
        for plane in (AXIAL, CORONAL, SAGITTAL)
    ]
    (folder / "figures").mkdir(exist_ok=True)
    with chart_style():
        dvh_figure = dvh_chart(findings, inks)
        save_png(dvh_figure, folder / "dvh.png")
        dvh_svg = inline_svg(dvh_figure)
        _save(dvh_svg, folder / "figures" / "dvh.svg")
        for stem, figure in slice_figures(findings, scene, cuts, inks):
            _save(inline_svg(figure), folder / "figures" / f"{stem}.svg")
        _save(render_page(findings, inks, dvh_svg, scene, cuts), folder / "report.html")


def _save(text: str, path: Path) -> None:
    path.write_text(text, encoding="utf-8", errors="replace")
