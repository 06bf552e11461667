"""A protocol's second level: a bound or a band that lies beyond the first."""

import re
from dataclasses import replace

from pipeline.prescription.parts import LOST_SIGN, Limit, Parts, read_parts
from pipeline.prescription.spelling import NUMBER, UNIT, split_let, split_scale, tidy

_TERM = re.compile(rf"(?:([<>])=?|\?)?({NUMBER})({UNIT})?(?:dose)?")
_JOINS = re.compile(
    r"(?:to|-|and|but|or|between|from|[&;.()]|(?:excluding|exceptfor)(?:the)?perprotocol(?:range)?)*"
)

Levels = list[tuple[Limit, Limit | None]]
"""Each first level with its second. A second level that is infinite accepts anything."""


def levels_of(parts: Parts, acceptable: str | None) -> Levels:
    terms = _terms(parts, acceptable) if acceptable else []
    firsts = [_with_side(parts, limit, terms) for limit in parts.limits]
    levels = [(first, _second(first, terms, alone=len(firsts) == 1)) for first in firsts]
    values = [_in_unit(term, firsts[0]) for term in terms]
    if not any(second for _, second in levels) and set(values) - {f.value for f in firsts}:
        raise ValueError(
            f'"{acceptable}" is stricter than "{parts.text}", or on its other side. An acceptable '
            "level is the looser one: swap them, or correct the sign."
        )
    return levels


def _terms(parts: Parts, text: str) -> list[Limit]:
    """Its numbers, each with its unit and with any sign that it has."""
    rest, let = split_let(text)
    rest, *scale = split_scale(rest)
    plain = tidy(rest, text)
    cites = re.search(r".\(\d+\)", plain)  # as likely a footnote as a limit
    if not cites and _JOINS.fullmatch(_TERM.sub("", plain)) and (found := _TERM.findall(plain)):
        unit = next((unit for *_, unit in reversed(found) if unit), parts.limits[0].unit)
        terms = [Limit(side, float(value), own or unit) for side, value, own in found]
        alike = not scale[0] or scale == [parts.scale, parts.alpha_beta_gy]
    else:
        try:
            other = read_parts(re.sub("(?<![<>])=(?=[^<>]*$)", f"{parts.limits[0].side}=", text))
        except ValueError:
            example = str(replace(parts.limits[-1], side="")).lstrip("= ")
            raise ValueError(
                f'cannot read the acceptable level "{text}". Write a limit, like "{example}".'
            ) from None
        terms = list(other.limits)
        alike = (str(other.head), other.scale, other.alpha_beta_gy) == (
            str(parts.head),
            parts.scale,
            parts.alpha_beta_gy,
        )
    units = {each.unit.replace("cgy", "gy") for each in (*terms, *parts.limits)}
    if not alike or len(units) > 1 or let not in (None, parts.let_um_per_kev):
        raise ValueError(
            f'"{text}" does not measure what "{parts.text}" does, in the same unit. Write it as '
            "a goal of its own, and mark that as mandatory."
        )
    return terms


def _in_unit(term: Limit, first: Limit) -> float:
    if term.unit == first.unit:
        return term.value
    return term.value / 100 if term.unit == "cgy" else term.value * 100


def _with_side(parts: Parts, limit: Limit, terms: list[Limit]) -> Limit:
    """A limit with no sign is taken only where a single reading makes sense."""
    if limit.side:
        return limit
    gaps = [_in_unit(term, limit) - limit.value for term in terms]
    either_way = parts.head.index == "ci" and parts.head.level
    if (parts.head.index and not either_way) or parts.head.summary in ("max", "min"):
        rises = parts.head.summary == "min" or parts.head.index == "paddick"
        return replace(limit, side=">" if rises else "<")
    if any(gaps) and (min(gaps) >= 0 or max(gaps) <= 0):
        return replace(limit, side="<" if max(gaps) > 0 else ">")
    lines = (parts.line(replace(limit, side=side)) for side in "<>")
    parts.refuse(LOST_SIGN if "?" in parts.text else "has no sign", *lines)


def _second(first: Limit, terms: list[Limit], alone: bool) -> Limit | None:
    sign = 1 if first.side == "<" else -1
    values = [_in_unit(term, first) for term in terms]
    if alone and len(terms) == 1 and terms[0].side not in ("", first.side):
        return replace(first, value=float("inf")) if values[0] == first.value else None
    outermost = max(values, key=lambda value: sign * value, default=first.value)
    return replace(first, value=outermost) if sign * (outermost - first.value) > 0 else None
