"""Names such as "BODY - (PTV + 5mm)". ROI names may themselves hold signs and brackets."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from dicom_io import MOST_NESTING

_SIGNS = {"+": "+", "|": "+", "∪": "+", "-": "-", "−": "-", "–": "-", "&": "&", "∩": "&"}
_MARGIN = re.compile(r"(\d{1,4}(?:[.,]\d{1,4})?)\s*(mm|cm)", re.IGNORECASE)
_WIDEST_MARGIN_MM = 100


@dataclass(frozen=True)
class Operation:
    left: "Expression"
    sign: str
    right: "Expression | float"
    """A number is a margin in mm."""


Expression = Operation | str


def parse_expression(text: str, is_name: Callable[[str], bool]) -> Expression | None:
    """From left to right, with the longest names that fit. Doubtful text raises ValueError."""
    if sum(character in _SIGNS or character == "(" for character in text) > MOST_NESTING:
        raise ValueError(f"it has over {MOST_NESTING} signs and brackets. Simplify it.")

    @cache
    def operand(part: str) -> Expression | None:
        if is_name(part):
            return part
        return whole(part[1:-1].strip()) if part.startswith("(") and part.endswith(")") else None

    @cache
    def whole(part: str) -> Expression | None:
        if (alone := operand(part)) is not None:
            return alone
        for at, sign in ((at, _SIGNS[c]) for at, c in enumerate(part) if c in _SIGNS):
            before, after = part[:at].strip(), part[at + 1 :].strip()
            right = operand(after) or (_margin_mm(after) if sign != "&" else None)
            if right is not None and (left := whole(before)) is not None:
                combined = isinstance(left, Operation) and not isinstance(left.right, float)
                if isinstance(right, float) and combined and operand(before) is None:
                    raise ValueError(
                        "it is unclear what the margin applies to. Add brackets, as in "
                        '"A - (B + 5mm)" or "(A - B) + 5mm".'
                    )
                return Operation(left, sign, right)
        return None

    return whole(text.strip())


def operand_texts(text: str) -> list[str]:
    """What look like the names in a text that did not parse."""
    parts = (part.strip() for part in re.split(f"[()]|[{re.escape(''.join(_SIGNS))}]", text))
    return [part for part in parts if part and not _MARGIN.fullmatch(part)]


def _margin_mm(text: str) -> float | None:
    if not (match := _MARGIN.fullmatch(text)):
        return None
    margin_mm = float(match[1].replace(",", ".")) * (10 if match[2].lower() == "cm" else 1)
    if margin_mm > _WIDEST_MARGIN_MM:
        raise ValueError(f"its margin is over {_WIDEST_MARGIN_MM} mm. Check the unit.")
    return margin_mm
