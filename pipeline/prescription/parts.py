"""The parts of a goal's text: what is measured, and one or two limits."""

import re
from dataclasses import dataclass, replace
from typing import NoReturn

from pipeline.prescription.spelling import NUMBER, UNIT, in_short, split_let, split_scale, tidy

EXAMPLES = '"D95% >= 57 Gy", "D0.03cc <= 54 Gy", "V30Gy <= 20%" or "Dmean <= 25 Gy"'
LOST_SIGN = 'has a "?", which is what ≤ and ≥ become in a file that is not saved as UTF-8'
_LONGEST = 200
_USUAL_LET = 0.04  # µm/keV, after Unkelbach et al. (2016)
_HEAD = re.compile(
    rf"(?:d?(?P<summary>min|max|mean|median)(?:imum)?(?:dose)?"
    rf"|(?P<index>r50%|d2cm|paddick|[cgh]i)(?:(?<=[cgh]i)(?P<level>{NUMBER})(?P<level_unit>c?gy|%))?"
    rf"|geud\((?P<exponent>-?{NUMBER})\)|(?P<kind>dc|cv|d|v)(?P<at>{NUMBER})(?P<at_unit>{UNIT})?)"
    rf"(?:[\[(](?P<asked>{UNIT})[\])]|\[\])?:?"
)
# A file that is not Unicode has "?" for both ≤ and ≥, so that counts as no sign.
_BOUND = re.compile(rf"(?:([<>])=?|\?)?({NUMBER})({UNIT})?")
_BAND = re.compile(
    rf"(?:>?=|>|between|from)?({NUMBER})({UNIT})?(?:(?:to|-|\.\.)(?:<=?)?|(?:and|but|&|\.)?<=?|and)"
    rf"({NUMBER})({UNIT})?"
)
_NAMES = {"gy": "Gy", "cgy": "cGy", "ci": "CI", "r50%": "R50%", "d2cm": "D2cm"}
_NAMES |= {"paddick": "Paddick", "gi": "GI", "hi": "HI"}


@dataclass(frozen=True)
class MetricHead:
    """Of the first four, one is given."""

    summary: str | None
    index: str | None
    exponent: str | None
    kind: str | None
    at: str | None
    at_unit: str | None
    asked: str | None
    """The unit in brackets."""
    level: str | None
    level_unit: str | None
    """The dose that an index states, as in CI50Gy."""

    def __str__(self) -> str:
        if self.kind:
            return f"{self.kind.upper()}{self.at}{unit_name(self.at_unit or '')}"
        if self.index:
            return f"{_NAMES[self.index]}{self.level or ''}{unit_name(self.level_unit or '')}"
        return f"D{self.summary}" if self.summary else f"gEUD({self.exponent})"

    @property
    def is_ratio(self) -> bool:
        return self.index not in (None, "d2cm")


@dataclass(frozen=True)
class Limit:
    side: str
    """Either "<" or ">", or nothing if it has no sign."""
    value: float
    unit: str

    def __str__(self) -> str:
        unit = self.unit if self.unit in ("%", "") else f" {unit_name(self.unit)}"
        return f"{self.side}= {self.value:.10g}{unit}"


@dataclass(frozen=True)
class Parts:
    text: str
    head: MetricHead
    limits: tuple[Limit, ...]
    scale: str
    alpha_beta_gy: float | None
    let_um_per_kev: float | None = None

    def line(self, limit: Limit) -> str:
        """With that limit alone, as a user could type it."""
        scale = f" {self.scale}({self.alpha_beta_gy or 3:g})" if self.scale else ""
        if self.let_um_per_kev is not None:
            scale += f" LET({self.let_um_per_kev or _USUAL_LET:g})"
        on_volume = self.head.kind in ("v", "cv")
        return f"{self.head}{scale} {limit}" if on_volume else f"{self.head} {limit}{scale}"

    def refuse(self, cause: str, *lines: str) -> NoReturn:
        choices = " or ".join(f'"{line}"' for line in lines)
        raise ValueError(f'the goal "{self.text}" {cause}. Write {choices}.')


def unit_name(unit: str) -> str:
    return _NAMES.get(unit, unit)


def read_parts(text: str) -> Parts:
    """A limit may still lack its sign."""
    rest, let = split_let(text[:_LONGEST])
    rest, scale, alpha_beta_gy = split_scale(rest)
    short = in_short(tidy(rest, text)) if len(text) <= _LONGEST else ""
    match = _HEAD.match(short)
    limits = _limits(short[match.end() :]) if match else ()
    if not match or not limits:
        raise ValueError(f'cannot read the goal "{text}". {_remedy(short)}')
    head = MetricHead(**match.groupdict())
    for unit in filter(None, (limit.unit for limit in limits)):
        if head.asked and unit != head.asked:
            raise ValueError(
                f'the goal "{text}" gives its limit two units, {unit_name(head.asked)} and '
                f"{unit_name(unit)}, which disagree. Keep the right one."
            )
    limits = tuple(replace(limit, unit=limit.unit or head.asked or "") for limit in limits)
    parts = Parts(text, head, limits, scale, alpha_beta_gy, let)
    _require_units(parts)
    if let is not None and (scale or head.index):
        raise ValueError(f'the goal "{text}" has LET with {scale or "an index"}. Keep one.')
    if let is not None and not 0 < let <= 1:
        cause = "needs its LET's factor in µm/keV, above 0 and at most 1"
        parts.refuse(cause, *_lines(replace(parts, let_um_per_kev=_USUAL_LET)))
    if scale and not alpha_beta_gy:
        parts.refuse(f"gives no α/β for its {scale}, such as 3 Gy", *_lines(parts))
    if len(limits) == 2 and limits[0].value >= limits[1].value:
        raise ValueError(f'the range in "{text}" does not rise. Write its lower end first.')
    return parts


def is_metric(text: str) -> bool:
    """Whether it names something to measure, and no more."""
    short = in_short(tidy(split_scale(split_let(text[:_LONGEST])[0])[0], text))
    return _HEAD.fullmatch(short) is not None


def _limits(tail: str) -> tuple[Limit, ...]:
    if bound := _BOUND.fullmatch(tail):
        return (Limit(bound[1] or "", float(bound[2]), bound[3] or ""),)
    if (band := _BAND.fullmatch(tail)) and (not band[2] or band[4] in (None, band[2])):
        unit = band[2] or band[4] or ""
        return Limit(">", float(band[1]), unit), Limit("<", float(band[3]), unit)
    return ()


def _lines(parts: Parts) -> list[str]:
    return [parts.line(replace(parts.limits[-1], side=parts.limits[-1].side or "<"))]


def _require_units(parts: Parts) -> None:
    head, limit = parts.head, parts.limits[-1]
    if (limit.unit or head.is_ratio) and (head.at_unit or not head.kind):
        return
    on_volume = head.kind in ("v", "cv")
    usual = ("gy", "%") if on_volume else ("%", "cc")
    at_units = [head.at_unit] if head.at_unit or not head.kind else usual
    units = [limit.unit] if limit.unit else ["%", "cc"] if on_volume else ["gy"]
    readings = (
        replace(parts, head=replace(head, at_unit=at_unit), limits=(replace(limit, unit=unit),))
        for at_unit in at_units
        for unit in units
    )
    lines = [line for reading in readings for line in _lines(reading)]
    parts.refuse("lacks a unit, and protocols differ on what that means", *lines[:3])


def _remedy(short: str) -> str:
    head = _HEAD.match(short)
    tail = short[head.end() :] if head else ""
    if head and (equal := re.fullmatch(rf"(?:=+|~|≈)({NUMBER})({UNIT})?", tail)):
        name, value, unit = (
            MetricHead(**head.groupdict()),
            float(equal[1]),
            equal[2] or head["asked"],
        )
        lines = (f'"{name} {Limit(side, value, unit or "gy")}"' for side in "<>")
        return f"It needs a side: write {' or '.join(lines)}, or a range."
    if re.search(r"\?\.?\d", short):
        return f"It {LOST_SIGN}. Type the sign as <= or >=."
    if head and re.fullmatch(rf"[<>]=?{NUMBER}{UNIT}?(?:-|to){NUMBER}{UNIT}?", tail):
        return 'It has a sign and two numbers. Keep one, and give the other as "acceptable".'
    if spared := re.fullmatch(rf">=?({NUMBER})cc({NUMBER})(c?gy)", short):
        line = f"V{spared[2]}{unit_name(spared[3])} >= {spared[1]} cc"
        return f'Write "C{line}" to spare that volume, or "{line}" to cover it.'
    if re.search(r"\dgy\d", short):
        return 'A number after Gy can mean either scale: write "Gy EQD2(3)" or "Gy BED(3)".'
    if re.search("conform|paddick|^gi|gradient", short):
        return 'Write an index like "Paddick >= 0.85", "GI <= 3.5" or "CI <= 1.2".'
    if "eud" in short:
        return 'Give the exponent, as in "gEUD(8) <= 55 Gy".'
    return f"Write it like {EXAMPLES}."
