"""The ROI that a name was probably meant for, and never its twin on the other side."""

import difflib
import re
from collections.abc import Sequence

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
