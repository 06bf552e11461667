"""The words and the table for targets whose dose depends on the photon algorithm."""

from pipeline.core import ALGORITHMS
from pipeline.evaluation import DISAGREEING, Findings


def sentence(findings: Findings) -> str:
    assert findings.algorithm is not None
    names = " and ".join(dict.fromkeys(each.structure for each in findings.disagreements))
    return (
        f"The two algorithms differ by over {DISAGREEING:.0%} in {names}. A pencil beam takes "
        "scatter to be that of water, so it is too high in and beside lung and air. All other "
        f"figures for {findings.plans[0].label} are by the {ALGORITHMS[findings.algorithm]}."
    )


def rows(findings: Findings) -> list[list[str]]:
    """The first is the heading."""
    return [
        ["Target", "Metric", *(name.capitalize() for name in ALGORITHMS.values()), "Pencil - cone"],
        *(
            [
                each.structure,
                each.metric,
                *(f"{dose_gy:.2f} Gy" for dose_gy in (each.cone_gy, each.pencil_gy)),
                f"{each.pencil_gy / each.cone_gy - 1:+.1%}" if each.cone_gy else "",
            ]
            for each in findings.disagreements
        ),
    ]
