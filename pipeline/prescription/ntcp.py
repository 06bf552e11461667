"""The `[ntcp.NAME]` tables. A fault raises ValueError with cause and remedy."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pipeline.core import Goal, Metric, Ntcp, require_between
from pipeline.prescription.spelling import NUMBER, tidy
from pipeline.prescription.tables import flag, subtable, whole_number, with_known_keys
from pipeline.prescription.wording import parse_dose_gy, parse_metric, word_goal

_SHARED = "model", "limit", "priority", "robust"
_OWN = {
    "lkb": ("structure", "td50", "m", "n", "alpha_beta", "total"),
    "logistic": ("intercept", "terms"),
}
_NEEDED = {"lkb": ("structure", "td50", "m", "n"), "logistic": ("intercept", "terms")}
_MOST_TERMS = 30


def ntcp_models(
    document: Mapping[str, Any], fractions: int | None
) -> tuple[tuple[Goal, ...], tuple[Goal, ...]]:
    """Every model, as a goal whose value is its probability; and those that have a `limit`."""
    models, goals, tables = [], [], subtable(document, "ntcp")
    for name in tables:
        try:
            if not isinstance(tables[name], Mapping):
                raise ValueError("it is no table. Start each model with a line like [ntcp.name].")
            table = _checked(tables[name])
            models.append((_lkb if table["model"] == "lkb" else _logistic)(name, table, fractions))
            if "limit" in table:
                goals.append(_with_limit(models[-1], table))
            elif "priority" in table:
                raise ValueError('it has a priority, but no limit. Add one, as in limit = "5%".')
        except ValueError as error:
            raise ValueError(f'the NTCP model "{name}": {error}') from error
    return tuple(models), tuple(goals)


def _checked(table: Mapping[str, Any]) -> dict[str, Any]:
    given = next((value for key, value in table.items() if key.lower() == "model"), "")
    if (kind := str(given).lower()) not in _OWN:
        raise ValueError(f'model is {given!r}. Give model = "lkb" or model = "logistic".')
    table = with_known_keys(table, (*_SHARED, *_OWN[kind]))
    _require(table, *_NEEDED[kind])
    return table | {"model": kind}


def _require(table: Mapping[str, Any], *keys: str) -> None:
    if missing := [key for key in keys if key not in table]:
        raise ValueError(f"it lacks {' and '.join(missing)}. It needs {', '.join(keys)}.")


def _lkb(name: str, table: Mapping[str, Any], fractions: int | None) -> Goal:
    td50_gy, m, n = parse_dose_gy(table["td50"]), table["m"], table["n"]
    require_between("m", m, 0.01, 10)
    require_between("n", n, 0.01, 10)
    scale = ""
    if "alpha_beta" in table:
        require_between("alpha_beta", table["alpha_beta"], 0.1, 100)
        scale = f" EQD2({table['alpha_beta']:.4f})"
        if fractions is None:
            raise ValueError("alpha_beta needs the number of fractions, as in fractions = 30.")
    eud = parse_metric(_structure(table), f"gEUD(1){scale}", None, fractions)
    eud = replace(eud, exponent=1 / n, total=flag(table, "total", False), text="gEUD")
    model = _model(Ntcp(name, True, -1 / m, (1 / (m * td50_gy),), (1.0,)), (eud,))
    return replace(model, total=eud.total, scale=eud.scale)


def _logistic(name: str, table: Mapping[str, Any], fractions: int | None) -> Goal:
    require_between("the intercept", table["intercept"], -1000, 1000)
    listed = table["terms"]
    if not isinstance(listed, list | tuple) or not all(isinstance(t, Mapping) for t in listed):
        listed = []
    if not 0 < len(listed) <= _MOST_TERMS:
        raise ValueError(
            f"it needs 1 to {_MOST_TERMS} terms. Write them like terms = "
            '[{ structure = "OralCavity", metric = "Dmean", coefficient = 0.03 }].'
        )
    terms, coefficients, powers = [], [], []
    for each in listed:
        each = with_known_keys(each, ("structure", "metric", "coefficient", "power"))
        _require(each, "structure", "metric", "coefficient")
        require_between("a coefficient", each["coefficient"], -1000, 1000)
        require_between("a power", each.get("power", 1), 0.01, 10)
        terms.append(_term(_structure(each), str(each["metric"]), fractions))
        coefficients.append(float(each["coefficient"]))
        powers.append(float(each.get("power", 1)))
    ntcp = Ntcp(name, False, float(table["intercept"]), tuple(coefficients), tuple(powers))
    return _model(ntcp, tuple(terms))


def _term(structure: str, metric: str, fractions: int | None) -> Goal:
    term = parse_metric(structure, metric, 1.0, fractions)
    if term.relative or term.let_um_per_kev or term.cold or (term.converted and not term.on_volume):
        raise ValueError(
            f'"{metric}" cannot be a term. Give a metric of the dose in Gy, such as "Dmean", '
            '"D2%" or "V30Gy".'
        )
    return term


def _structure(table: Mapping[str, Any]) -> str:
    if not isinstance(name := table["structure"], str):
        raise ValueError(f"structure is {name!r}. Give an ROI's name, in quotes.")
    return name


def _model(ntcp: Ntcp, terms: tuple[Goal, ...]) -> Goal:
    text = f"NTCP({ntcp.name})"
    return Goal(terms[0].structure, text, Metric.MEAN, True, 0.0, ntcp=ntcp, terms=terms)


def _with_limit(model: Goal, table: Mapping[str, Any]) -> Goal:
    limit, ntcp = table["limit"], model.ntcp
    assert ntcp is not None
    match = re.fullmatch(rf"({NUMBER})%", tidy(limit)) if isinstance(limit, str) else None
    if match is None or not 0 < float(match[1]) < 100:
        raise ValueError(f'limit is {limit!r}. Give a probability in %, as in limit = "5%".')
    if min(ntcp.coefficients) <= 0:
        raise ValueError(
            "a coefficient is not above 0, so a limit would ask for dose in an organ. Leave out "
            "the limit, or that term."
        )
    goal = model.with_limit(float(match[1]))
    if goal.dose_gy <= 0:
        raise ValueError(
            f"its limit is {limit}, but it gives {model.shown(0):.3g}% with no dose at all. Raise "
            "the limit, or check the model."
        )
    priority, robust = whole_number(table, "priority"), flag(table, "robust", True)
    return replace(goal, text=word_goal(goal), priority=priority, robust=robust)
