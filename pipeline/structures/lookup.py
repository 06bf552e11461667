"""From the names in a prescription to structures."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from dicom_io import InputError, Roi, Warn
from pipeline.core import (
    Expression,
    Goal,
    Metric,
    Prescription,
    folded,
    one_message,
    operand_texts,
    parse_expression,
    toml_string,
)
from pipeline.structures.hints import hint, is_target_name, standard_match
from pipeline.structures.shape import Shape
from pipeline.structures.structure import Structure

Aliases = Mapping[str, tuple[str, ...]]


class _UnknownName(ValueError):
    """No ROI is called that."""

    def __init__(self, name: str, structures: Sequence[Structure]) -> None:
        known = [each.name for each in structures if each.shape.slabs]
        self.name, self.meant = name, standard_match(name, known)
        guess = f' Did you mean "{self.meant}"?' if self.meant else hint(name, known)
        super().__init__(f'there is no ROI "{name}".{guess}')


def with_described(structures: Sequence[Structure], aliases: Aliases) -> list[Structure]:
    """An alias can be an expression, such as "Lung_L + Lung_R"."""
    found = list(structures)
    for name, others in aliases.items():
        for other in others:
            if not _matches(name, found, aliases):
                with suppress(ValueError):  # it does not fit this patient
                    found.append(_find(other, structures, {}))
    return found


def with_names_completed(
    prescription: Prescription, structures: Sequence[Structure], warn: Warn
) -> Prescription:
    """A name that may be shortened, and that no ROI has, stands for the one ROI that it starts."""
    aliases, faults, said = dict(prescription.aliases), [], []
    for name in prescription.shortened:
        if _matches(name, structures, aliases):
            continue
        fits = [
            e.name for e in structures if e.shape.slabs and folded(e.name).startswith(folded(name))
        ]
        if len(fits) > 1:
            line = f"{toml_string(name)} = [{toml_string(fits[0])}]"
            faults.append(
                f'"{name}" is the start of {len(fits)} ROIs: {", ".join(fits)}. Say which one '
                f"under [aliases], as in {line}."
            )
        elif fits:
            aliases[name] = (*aliases.get(name, ()), fits[0])
            said.append(f'"{name}" for {fits[0]}')
    if faults:
        raise InputError(f"{prescription.source}: {one_message(faults)}")
    if said:
        warn(
            f"Each of these names is the start of one ROI's, and stands for it: {', '.join(said)}."
        )
    return replace(prescription, aliases=aliases)


def without_absent(
    prescription: Prescription, structures: Sequence[Structure], warn: Warn
) -> Prescription:
    """Drop what is asked of optional structures that this patient lacks or has left empty."""

    def present(name: str) -> bool:
        return any(each.shape.slabs for each in _matches(name, structures, prescription.aliases))

    def applies(goal: Goal) -> bool:
        return {goal.subject, *goal.reads}.isdisjoint(absent)

    try:
        absent = [name for name in prescription.optional if parse_expression(name, present) is None]
    except ValueError as error:
        raise InputError(f"{prescription.source}: an optional structure: {error}") from error
    for name in absent:
        warn(f"This patient has no {name}. It is optional, so its goals were left out.")
    return replace(
        prescription,
        goals=tuple(filter(applies, prescription.goals)),
        models=tuple(filter(applies, prescription.models)),
        prescribed_gy={k: v for k, v in prescription.prescribed_gy.items() if k not in absent},
        paper_parameters={
            k: v for k, v in prescription.paper_parameters.items() if k not in absent
        },
    )


def find_structure(
    name: str,
    structures: Sequence[Structure],
    source: str,
    aliases: Aliases | None = None,
) -> Structure:
    """An ROI or, if none has that name, what the name describes."""
    return find_structures([name], structures, source, aliases)[name]


def find_structures(
    names: Sequence[str],
    structures: Sequence[Structure],
    source: str,
    aliases: Aliases | None = None,
) -> dict[str, Structure]:
    """One error tells of every name that does not fit."""
    found, faults, unknown = {}, [], {}
    for name in names:
        try:
            found[name] = _find(name, structures, aliases or {})
        except ValueError as error:
            faults.append(str(error))
            if isinstance(error, _UnknownName):
                unknown[name] = error
    if faults:
        listed = f"The ROIs are: {', '.join(each.name for each in structures)}." * bool(unknown)
        raise InputError(f"{source}: {one_message(faults, listed)}{_to_accept(unknown, source)}")
    return found


def _to_accept(unknown: Mapping[str, _UnknownName], source: str) -> str:
    """Lines to paste, since a protocol's own file should stay as it is."""
    meant = {error.name: error.meant for error in unknown.values() if error.meant}
    meant = _without_shared_targets(meant)
    unmatched = [name for name, error in unknown.items() if error.name not in meant]
    # A plan without its target's goals is never what was meant.
    absent = [name for name in unmatched if not is_target_name(name)]
    meant |= {unknown[name].name: "its ROI" for name in unmatched if name not in absent}
    listed = ", ".join(map(toml_string, absent))
    lines = [f"optional = [{listed}]  # their goals are left out"] * bool(absent)
    lines += ["[aliases]"] * bool(meant)
    lines += [f"{toml_string(name)} = [{toml_string(other)}]" for name, other in meant.items()]
    suffix = Path(source).suffix.lower()
    if suffix in (".csv", ".tsv", ".xlsx", ".xml", ".txt") and lines:
        lines.insert(0, f"protocol = {toml_string(Path(source).name)}")
        advice = "save these lines beside it as a .toml file, and give that as the prescription"
    elif suffix == ".toml" and meant:
        advice = f"add these lines to it{', the first at its top' * bool(absent)}"
    else:
        return ""
    return "\n".join([f"\nCheck each name. To accept them, {advice}:", "", *lines])


def _without_shared_targets(meant: Mapping[str, str]) -> dict[str, str]:
    """Two dose levels cannot both be the one ROI."""
    rois = list(meant.values())
    return {k: roi for k, roi in meant.items() if not is_target_name(k) or rois.count(roi) == 1}


def _find(name: str, structures: Sequence[Structure], aliases: Aliases) -> Structure:
    try:
        expression = parse_expression(name, lambda part: bool(_matches(part, structures, aliases)))
    except ValueError as error:
        raise ValueError(f'"{name}": {error}') from error
    if expression is None:
        parts = operand_texts(name)
        unknown = [part for part in parts if not _matches(part, structures, aliases)]
        culprit = unknown[0] if 0 < len(unknown) < len(parts) else name
        raise _UnknownName(culprit, structures)
    if isinstance(expression, str):
        return _only_match(expression, structures, aliases)
    shape = _evaluate(expression, lambda part: _only_match(part, structures, aliases).shape)
    if not shape.slabs:
        raise ValueError(f'"{name}" leaves no volume. Correct it, or leave it out.')
    return Structure(name, Roi(0, name, ()), shape)


def _matches(name: str, structures: Sequence[Structure], aliases: Aliases) -> list[Structure]:
    """By the name itself or else the first alias that fits; an empty ROI only as a last resort."""
    others = [
        other for key, listed in aliases.items() if folded(key) == folded(name) for other in listed
    ]
    found = [matches for each in (name, *others) if (matches := _named(each, structures))]
    return min(found, key=lambda matches: not any(s.shape.slabs for s in matches), default=[])


def _named(name: str, structures: Sequence[Structure]) -> list[Structure]:
    exact = [each for each in structures if name in (each.name, each.roi.name)]
    alike = [
        each for each in structures if folded(name) in (folded(each.name), folded(each.roi.name))
    ]
    return exact or (alike if name else [])


def _only_match(name: str, structures: Sequence[Structure], aliases: Aliases) -> Structure:
    matches = _matches(name, structures, aliases)
    if len(matches) > 1:
        choices = " or ".join(f'"{each.name}"' for each in matches)
        raise ValueError(f'{len(matches)} ROIs are named like "{name}". Write {choices}.')
    if why := matches[0].why_no_volume:
        raise ValueError(f'the ROI "{name}" has no volume: {why}. Contour it, or leave it out.')
    return matches[0]


def _evaluate(expression: Expression, shape_of: Callable[[str], Shape]) -> Shape:
    from pipeline.structures.algebra import combine, grow

    if isinstance(expression, str):
        return shape_of(expression)
    left, right = _evaluate(expression.left, shape_of), expression.right
    if isinstance(right, float):
        return grow(left, right if expression.sign == "+" else -right)
    return combine(left, expression.sign, _evaluate(right, shape_of))


def check_volumes(prescription: Prescription, volumes_cc: dict[str, float]) -> None:
    faults = [
        f'"{goal}" is undefined, because the whole structure has {volumes_cc[goal.structure]:.3g} '
        "cc. Use a smaller volume, or Dmax or Dmin."
        for each in prescription.measures
        for goal in each.terms or [each]
        if (goal.metric is Metric.DOSE_AT_VOLUME or (goal.cold and goal.upper))
        and goal.volume_unit == "cc"
        and goal.volume > volumes_cc[goal.structure] * (1 + 1e-9)
    ]
    if faults:
        raise InputError(f"{prescription.source}: {one_message(faults)}")
