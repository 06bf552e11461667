"""One spelling for each sign, unit and phrase. Doubtful text raises ValueError."""

import re
import unicodedata

from pipeline.prescription.marks import has_superscript, unmarked

NUMBER = r"(?:\d{1,9}(?:\.\d{0,20})?|\.\d{1,20})"
UNIT = r"(?:cgy|gy|cc|%)"
_WEIGHTED = r"gy(\(rbe\)|\[rbe\]|-?rbe|e\b|eq?(?=dose|at|to|and|average))|cge"
_RX = r"(?:the)?(?:rx|pd|prescription|prescribed)(?:dose)?"
# In order, on text without spaces.
_SPELLINGS = {
    r"[−–—‐‑]": "-",
    r"[≥≧⩾]|=>": ">=",
    r"[≤≦⩽]|=<": "<=",
    r"cm\^?3|ccm|ml(?!d)": "cc",
    r"gray": "gy",
    _WEIGHTED: "gy",
    rf"%(?:of)?{_RX}|%\((?:of)?{_RX}\)": "%dose",
    rf"(?<=[<>=v]){_RX}": "100%dose",
    r"(?:should|shall|must)(?:be)?": "",
    r"not?(?:to)?(?:more|greater|higher)than|not(?:to)?exceed|atmost|^upto": "<=",
    r"not?(?:less|lower)than|atleast": ">=",
    r"(?:less|lower)than(?:orequalto)?|below|under": "<=",
    r"(?:more|greater|higher)than(?:orequalto)?|above": ">=",
}
_DOSE, _VOLUME = rf"{NUMBER}(?:c?gy|%(?=dose))", rf"{NUMBER}(?:cc|%(?!dose))"
_SIDE, _OF = r"[<>]=?", r"(?:of)?(?:the)?(?:volume)?"
# Whole sentences first, and then the names of metrics.
_PHRASES = {
    rf"^({_SIDE})({_DOSE})(?:dose)?(?:at|to)({_VOLUME}){_OF}$": r"d\3\1\2",
    rf"^({_SIDE})({_VOLUME}){_OF}(?:at|to|(?:receives?|gets?)(?:>=?)?)({_DOSE})(?:dose)?$": (
        r"v\3\1\2"
    ),
    rf"^(?:>=?)?({_VOLUME}){_OF}(?:to)?(?:receives?|gets?)<=?({_DOSE})(?:dose)?$": r"cv\2>=\1",
    rf"^>=?({_VOLUME}){_OF}<=?({NUMBER}c?gy)$": r"cv\2>=\1",
    rf"^({_SIDE})({NUMBER}(?:c?gy|%))(?:dose)?(average|mean|max|min)(?:imum)?(?:dose)?$": r"\3\1\2",
    r"%dose": "%",
    rf"^({NUMBER}{UNIT}?)<=?(\D[^<>]*)<=?({NUMBER}{UNIT}?)$": r"\2\1to\3",
    r"^(?:d?average|davg|mld)": "mean",
    r"^(?:max(?:imum)?point(?:dose)?|point(?:dose)?max(?:imum)?(?:dose)?)": "max",
    rf"^d?max(?:imum)?(?:dose)?(?:[(\[](?:d|<=?)?({NUMBER}cc)[)\]]|(?:to|at)?({NUMBER}cc))": (
        r"Max\1\2"
    ),
    # The capital tells it from anything typed. A maximum needs no sign.
    rf"^Max({NUMBER}cc)\??(?=\.?\d)": r"d\1<=",
    r"^Max": "d",
    # A volume and its threshold. At least so many cc are as likely to be spared as covered.
    rf"^(?!>=?{NUMBER}cc)({_SIDE})({_VOLUME}){_OF}({NUMBER}c?gy)$": r"v\3\1\2",
    rf"^d(?:ose)?(?:to|at)({NUMBER}(?:cc|%)){_OF}": r"d\1",
    rf"^([dv])\(({NUMBER}{UNIT})\)": r"\1\2",
    r"^(?:rtog)?(?:conform(?:al)?ityindex(?:\(ci\))?|ci100%|ci|pitv|r100%)": "ci",
    r"^r50%?(?![\d.])": "r50%",
    r"^g?eud[(\[]?(?:a=)?(?=[-\d.])": "geud(",
    r"^(geud\(-?[\d.]+)[)\]]?": r"\1)",
}
_SCALE = re.compile(
    r"(?P<open>[(\[]\s*)?(?P<name>eqd\s*2|bed)"
    r"(?:\s*(?P<inner>[(\[])?\s*(?:[,;]?\s*(?:[αa]\s*/\s*[βb]|alpha\s*/\s*beta)\s*[=:]?"
    r"|(?(inner)|(?:_|(?<=d)(?=\d))))\s*(?P<ratio>\d{1,3}(?:[.,]\d{1,4})?)"
    r"(?:\s*gy)?(?(inner)\s*[)\]]))?(?(open)\s*[)\]])"
)
_LET = re.compile(
    r"(?:(?<![a-z])|(?<=gy))letd?\s*(?:[(\[]\s*(?:c\s*=\s*)?(\d{0,4}[.,]?\d{1,9})\s*[)\]]|(?![a-z]))",
    re.I,
)


def split_let(text: str) -> tuple[str, float | None]:
    """The rest of the text, and the c of a "LET(c)" in it: None if there is none, 0 if it lacks."""
    if len(found := list(_LET.finditer(text))) != 1:
        return text, None
    (match,) = found
    rest = f"{text[: match.start()]} {text[match.end() :]}"
    return rest, float((match[1] or "0").replace(",", "."))


def is_weighted(text: str) -> bool:
    """Whether it speaks of Gy(RBE)."""
    squeezed = re.sub(r"[\s_]+", "", split_scale(unmarked(text))[0])
    return re.search(_WEIGHTED, squeezed) is not None


def split_scale(text: str) -> tuple[str, str, float | None]:
    """The rest of the text in lower case; "EQD2", "BED" or nothing; and α/β in Gy."""
    lower = _lower(text)
    found = [m for m in _SCALE.finditer(lower) if not lower[: m.start()].endswith("prescri")]
    scales = {(m["name"].replace(" ", "").upper(), m["ratio"]) for m in found}
    if len(scales) != 1:
        return lower, "", None
    for match in reversed(found):
        lower = f"{lower[: match.start()]} {lower[match.end() :]}"
    ((name, ratio),) = scales
    return lower, name, float(ratio.replace(",", ".")) if ratio else None


def tidy(text: str, typed: str = "") -> str:
    """Lower case, with no spaces. `typed` is the whole text, for messages."""
    plain = _lower(text)
    grouped = r"(?<![\d.,])[1-9]\d{0,2}(?:,\d{3}(?!\d)|\.\d{3}(?=\s*cgy))|\d[\s_]+\d"
    if "cgy" in plain.partition("]")[0].partition("[")[2]:
        grouped += r"|(?<![\d.,])[1-9]\d{0,2}\.\d{3}\s*$"
    plain = re.sub(r"cm\^?3", "cc", plain)
    if doubtful := re.search(grouped, plain):
        raise ValueError(
            f'in "{typed or text}", the number at "{doubtful[0]}" could be read in two ways. '
            "Write it without a separator for thousands, and with a point for decimals."
        )
    plain = re.sub(r"[\s_\u200b\ufeff]+", "", plain).replace(",", ".")
    for spelling, usual in _SPELLINGS.items():
        plain = re.sub(spelling, usual, plain)
    return plain


def _lower(text: str) -> str:
    """D₉₅ is D95, but a small digit beside a number is no digit of that number."""
    apart = re.sub(r"(?i)(?<=eqd2)(?=[₀-₉])", "_", text)
    if has_superscript(text) or re.search(r"\d[₀-₉]|[₀-₉]\d", apart):
        raise ValueError(
            f'"{text}" has a raised or lowered mark, which could pass for a digit. Take it out.'
        )
    return unicodedata.normalize("NFKC", apart).lower()


def in_short(tidied: str) -> str:
    """A sentence or a metric's long name, as in "d0.03cc<=45gy"."""
    for phrase, short in _PHRASES.items():
        tidied = re.sub(phrase, short, tidied)
    return tidied
