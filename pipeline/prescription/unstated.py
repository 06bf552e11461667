"""What a protocol means by V20 and D95, if the prescription says so."""

import copy
import re
from collections.abc import Iterable, Mapping
from typing import Any

from pipeline.prescription.tables import with_known_keys

_EXAMPLE = 'unstated_units = { V = "Gy", D = "%" }'
HOW_TO_STATE = (
    f"If V20 and D95 always mean the same, say that once in a TOML prescription: {_EXAMPLE}. "
    'It can name a sheet, as in protocol = "goals.csv".'
)
_CHOICES = {"v": ("gy", "cgy", "%"), "d": ("%", "cc")}
_BARE = re.compile(r"^(\s*([dv])[\s_]*\d+(?:[.,]\d+)?)(?=\s*[<>≤≥=(\[:])", re.IGNORECASE)


def with_units(entry: Any, stated: Mapping[str, Any]) -> Any:
    units = with_known_keys(stated, _CHOICES)
    for key, unit in units.items():
        if str(unit).lower() not in _CHOICES[key]:
            raise ValueError(f"{unit!r} is no unit for {key.upper()}. Write it like {_EXAMPLE}.")
    if isinstance(entry, str):
        return _BARE.sub(lambda bare: bare[1] + units.get(bare[2].lower(), ""), entry)
    if not units or not isinstance(entry, dict):
        return entry
    filled = copy.copy(entry)
    filled.update({key: with_units(value, units) for key, value in entry.items()})
    return filled


def mixed_units(texts: Iterable[str], stated: Mapping[str, Any]) -> list[str]:
    """A table that writes V20Gy in one row may well mean something else by V95 in the next."""
    starts = [re.match(r"\s*v[\s_]*\d[\d.,]*\s*(c?gy)?", text.lower()) for text in texts]
    unit = str(with_known_keys(stated, _CHOICES).get("v", ""))
    bare = next((each[0].strip() for each in starts if each and _BARE.match(each.string)), "")
    if not ("gy" in unit.lower() and bare and any(each and each[1] for each in starts)):
        return []
    return [f'"{bare.upper()}" is read in {unit}, though other goals spell that out. Is it in %?']
