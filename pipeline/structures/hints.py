"""The ROI that a name was probably meant for, and never its twin on the other side."""

import difflib
import re
import tomllib
import unicodedata
from collections.abc import Sequence
from functools import cache
from importlib.resources import files

_SIDES = dict.fromkeys(("l", "lt", "lft", "left", "li", "links", "gauche", "sin", "izq"), "left")
_SIDES |= dict.fromkeys(
    ("r", "rt", "rgt", "right", "re", "rechts", "droit", "droite", "dx"), "right"
)
_SIDES |= {"der": "right", "ipsi": "ipsi", "contra": "contra"}
_WORDS = re.compile(r"(?i:left|right)|[A-Z]+(?![a-z])|[^\W\d_][^\W\d_A-Z]*|\d+")


def suggest(name: str, known: Sequence[str]) -> str:
    return f"{hint(name, known)} The ROIs are: {', '.join(known)}.".lstrip()


def hint(name: str, known: Sequence[str]) -> str:
    """A question with a space before it, or nothing. Without a side, both are named."""
    stem, side = _split(name)
    stems: dict[str, list[tuple[str, str]]] = {}
    for each in known:
        other_stem, other_side = _split(each)
        stems.setdefault(other_stem, []).append((each, other_side))
    for near in difflib.get_close_matches(stem, stems, n=1, cutoff=0.5):
        own = side or _glued_side(stem, near)
        fitting = [each for each, other in stems[near] if other == own and own]
        fitting = fitting or [each for each, other in stems[near] if not (own and other)]
        fitting = [each for each in fitting if not own or _glued_side(near, stem) in ("", own)]
        if fitting:
            return " Did you mean " + " or ".join(f'"{each}"' for each in fitting) + "?"
    return ""


def standard_match(name: str, known: Sequence[str]) -> str:
    """The one ROI that TG-263 would name alike, or a pair of them; or else nothing."""
    stem, side = _standard(name)
    if level := re.fullmatch(r"([pcgi]tv)[\d.]+", stem):
        of_kind = [each for each in known if level[1] in _standard(each)[0]]
        if [_standard(each) for each in of_kind] == [(level[1], "")]:
            return of_kind[0]  # the only one, and it names no dose
    by_side: dict[str, list[str]] = {}
    for each in known:
        other_stem, other_side = _standard(each)
        if other_stem == stem:
            by_side.setdefault(other_side, []).append(each)
    groups = [by_side.get(each, []) for each in ([side] if side in by_side else ["left", "right"])]
    fits = (side in by_side or not side) and all(len(group) == 1 for group in groups)
    return " + ".join(group[0] for group in groups) if fits and stem else ""


def is_target_name(name: str) -> bool:
    return bool(re.match(r"(?i)[pcgi]tv", name))


def _standard(name: str) -> tuple[str, str]:
    """A margin or a dose level stays a part of it, so that a PRV never stands for its organ."""
    name = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    if target := re.fullmatch(r"(?i)([pcgi]tv[a-z]?)[\W_]*(\d+(?:\.\d+)?)[\W_]*(?:c?gy)?", name):
        level = float(target[2])
        return f"{target[1].lower()}{level / 100 if level >= 1000 else level:g}", ""
    stem, side = _split(name)
    organ, rest = re.split("(?=prv|\\d|$)", stem, maxsplit=1)
    if not organ and stem.startswith("prv"):
        organ, number = re.split("(?=\\d|$)", stem[3:], maxsplit=1)
        rest = f"prv{number}"
    organ = re.sub("^(both|total|combined|bilateral)|(both|total|combined|bilateral)$", "", organ)
    synonyms = _synonyms()
    organ = synonyms.get(organ) or synonyms.get(organ.removesuffix("s"), organ)
    return organ + re.sub(r"(?<!\d)0+(?=\d)|mm$", "", rest), side


@cache
def _synonyms() -> dict[str, str]:
    table = tomllib.loads((files(__package__) / "names.toml").read_text(encoding="utf-8"))
    return {
        re.sub("_", "", each.lower()): name.lower()
        for name, others in table.items()
        for each in (name, *others.split())
    }


def _split(name: str) -> tuple[str, str]:
    """The name without its side, and the side."""
    words = [word.lower() for word in _WORDS.findall(name)]
    sides = {_SIDES[word] for word in words if word in _SIDES}
    stem = "".join(word for word in words if word not in _SIDES)
    stem, glued = re.subn("left|right", "", stem)
    sides |= set(re.findall("left|right", name.lower())) if glued else set()
    return (stem, sides.pop()) if len(sides) == 1 else ("".join(words), "")


def _glued_side(name: str, stem: str) -> str:
    """As in "cochlear" or "ltparotid", where only the other name shows that it is one."""
    return _SIDES.get(name.removeprefix(stem), "") or _SIDES.get(name.removesuffix(stem), "")
