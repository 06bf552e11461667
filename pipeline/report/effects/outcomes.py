"""The tables of complication probabilities and of LET."""

from pipeline.evaluation import Findings
from pipeline.report.wording import figure


def ntcp_rows(findings: Findings) -> list[list[str]]:
    """A heading, and a row for each model; or nothing, if there is none."""
    first, *others = findings.plans
    differences = (f"{first.label} minus {each.label}" for each in others)
    rows = [["NTCP model", *(plan.label for plan in findings.plans), *differences]]
    for at, verdict in enumerate(first.ntcp):
        assert verdict.goal.ntcp is not None
        own, *theirs = (plan.ntcp[at].achieved for plan in findings.plans)
        rows.append([verdict.goal.ntcp.name + verdict.goal.total_mark])
        rows[-1] += [f"{percent:.2f}%" for percent in (own, *theirs)]
        rows[-1] += [f"{figure(own - percent, 2, '+')} points" for percent in theirs]
    return rows if rows[1:] else []


def ntcp_lines(findings: Findings) -> list[str]:
    """Each model in words."""
    lines = []
    for goal in (verdict.goal for verdict in findings.plans[0].ntcp):
        ntcp, (term, *_) = goal.ntcp, goal.terms
        assert ntcp is not None
        if ntcp.is_lkb:
            m, scale = -1 / ntcp.intercept, f" {term.scale}" if term.scale else ""
            model = (
                f"the LKB model of {term.structure}, with a TD50 of "
                f"{1 / (m * ntcp.coefficients[0]):.5g} Gy{scale}, m = {m:.4g} and "
                f"n = {1 / term.exponent:.4g}"
            )
        else:
            parts = zip(ntcp.coefficients, goal.terms, ntcp.powers, strict=True)
            terms = (
                f"{c:g} × ({t.text} of {t.structure}){f'^{p:g}' * (p != 1)}" for c, t, p in parts
            )
            model = f"the logistic function of {ntcp.intercept:g} + {' + '.join(terms)}"
        alone = ", in the new course alone" if findings.priors and not goal.total else ""
        lines.append(f"The probability of {ntcp.name} comes from {model}{alone}.")
    return lines


def let_rows(findings: Findings) -> list[list[str]]:
    """A heading, and a row for each structure; or nothing, if no dose has an LET."""
    plans = [plan for plan in findings.plans if plan.mean_let_kev_um]
    rows = [
        [name, *(figure(plan.mean_let_kev_um[name], 2) for plan in plans)]
        for name in (plans[0].mean_let_kev_um if plans else ())
    ]
    return [["Structure", *(plan.label for plan in plans)], *rows] if rows else []
