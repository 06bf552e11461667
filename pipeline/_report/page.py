"""The page: one template per section, filled from the findings."""

from collections.abc import Mapping

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from pipeline._evaluation.verdict import statistics
from pipeline._findings import RESEARCH_ONLY, Findings
from pipeline._report import wording
from pipeline._report.colours import Ink
from pipeline._report.convergence_chart import convergence_chart
from pipeline._report.cuts import AXIAL, CORONAL, SAGITTAL
from pipeline._report.dvh_table import highest_dose_gy
from pipeline._report.figures import inline_svg
from pipeline._report.scene import choose_scene
from pipeline._report.slices import WINDOW_HU, take_slice

_STATISTICS = ("Dmin", "D98%", "D95%", "D50%", "Dmean", "D2%", "D0.03cc", "Dmax")


def render_page(findings: Findings, inks: Mapping[str, Ink], dvh_figure: Figure) -> str:
    environment = Environment(
        loader=PackageLoader("pipeline._report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    scene = choose_scene(findings)
    convergence = convergence_chart(findings, inks)
    return environment.get_template("page.html").render(
        findings=findings,
        plan=findings.plans[0],
        patient=_patient(findings),
        research_only=RESEARCH_ONLY,
        wording=wording,
        inks=inks,
        dvh_svg=inline_svg(dvh_figure),
        convergence_svg=inline_svg(convergence) if convergence else "",
        scene=scene,
        slices=[
            take_slice(findings, scene, plane, scene.focus_xyz_mm[plane.normal])
            for plane in (AXIAL, CORONAL, SAGITTAL)
        ],
        window_hu=WINDOW_HU,
        statistics=statistics,
        statistic_names=_STATISTICS,
        dose_format="%.2f" if highest_dose_gy(findings.plans) >= 10 else "%.3f",
    )


def _patient(findings: Findings) -> str:
    attributes = findings.study.attributes
    name = " ".join(attributes.get("PatientName", "").replace("^", " ").split())
    identifier = attributes.get("PatientID", "")
    return " · ".join(part for part in (name, identifier and f"ID {identifier}") if part)
