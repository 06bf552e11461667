"""The page: one template per section, filled from the findings."""

from collections.abc import Mapping, Sequence

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from dicom_io import Study
from pipeline.evaluation import (
    CUTOFF,
    RESEARCH_ONLY,
    Findings,
    difference_unit,
    dose_unit,
    highest_dose_gy,
    plan_title,
    shared_unit,
    statistics,
)
from pipeline.prescription import echo_goal
from pipeline.report import algorithms, conflicts, delivery, points, robustness, wording
from pipeline.report.colours import Ink
from pipeline.report.convergence_chart import convergence_chart
from pipeline.report.dvh_chart import dvh_readout, total_dvh_chart
from pipeline.report.effects import courses, outcomes
from pipeline.report.effects.blend import blended_planes
from pipeline.report.effort import unlike_fractions_line
from pipeline.report.figures import inline_svg
from pipeline.report.methods import methods_paragraph
from pipeline.report.planes.scene import Scene
from pipeline.report.planes.viewer import LET_CUTOFF, build_viewer
from pipeline.report.profile_chart import profile_point_mm
from pipeline.report.summary import changes_of, summary_of

MOST_BYTES = 12_000_000
_STATISTICS = ("Dmin", "D98%", "D95%", "D50%", "Dmean", "D2%", "D0.03cc", "Dmax")
_VIEWER_GOES_HERE = "<!-- viewer -->"
TEMPLATES = Environment(
    loader=PackageLoader("pipeline.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
TEMPLATES.filters["acceptable_limit"] = wording.acceptable_limit
TEMPLATES.globals["marks"] = {"met": "✓", "acceptable": "△", "missed": "✗", "unknown": "?"}


def render_page(
    findings: Findings,
    inks: Mapping[str, Ink],
    dvh_svg: Markup,
    profiles_svg: Markup | None,
    scene: Scene,
    warnings: Sequence[str],
) -> str:
    convergence = convergence_chart(findings, inks)
    context = {
        "findings": findings,
        "warnings": warnings,
        "plan": findings.plans[0],
        "several": len(findings.plans) > 1,
        "patient": "" if findings.anonymous else patient_words(findings.study),
        "research_only": RESEARCH_ONLY,
        "wording": wording,
        "points": points,
        "algorithms": algorithms,
        "conflicts": conflicts,
        "courses": courses,
        "outcomes": outcomes,
        "blended_planes": blended_planes,
        "total_dvh_svg": inline_svg(total_dvh_chart(findings, inks)) if findings.priors else "",
        "let_cutoff_percent": round(100 * LET_CUTOFF),
        "echo_goal": echo_goal,
        **{each.__name__: each for each in (difference_unit, dose_unit, plan_title, shared_unit)},
        "robustness": robustness,
        "delivery": delivery,
        "unlike_fractions": unlike_fractions_line(findings),
        "inks": inks,
        "dvh_svg": dvh_svg,
        "profiles_svg": profiles_svg,
        "profile_point": profile_point_mm(findings) if profiles_svg else None,
        "dvh_readout": dvh_readout(findings, inks),
        "convergence_svg": inline_svg(convergence) if convergence else "",
        "scene": scene,
        "summary": summary_of(findings),
        "changes": changes_of(findings),
        "methods": methods_paragraph(findings),
        "cutoff_percent": 100 * CUTOFF,
        "statistics": statistics,
        "statistic_names": _STATISTICS,
        "decimals": 2 if highest_dose_gy(findings.plans) >= 10 else 3,
    }
    # The viewer gets the room that the rest of the page leaves.
    page = TEMPLATES.get_template("page.html").render(context)
    viewer = build_viewer(findings, scene, inks, MOST_BYTES - len(page.encode(errors="replace")))
    section = TEMPLATES.get_template("viewer.html").render(context, viewer=viewer)
    return page.replace(_VIEWER_GOES_HERE, section, 1)


def patient_words(study: Study) -> str:
    attributes = study.attributes
    name = " ".join(attributes.get("PatientName", "").replace("^", " ").split())
    identifier = attributes.get("PatientID", "")
    return " · ".join(part for part in (name, identifier and f"ID {identifier}") if part)
