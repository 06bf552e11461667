"""What each column of a sheet holds."""

import difflib
import re
from itertools import zip_longest

from dicom_io import Warn
from pipeline.prescription.sheets.cells import Rows
from pipeline.prescription.sheets.meaning import other_scale
from pipeline.prescription.sheets.preamble import bare, unit_of

_OWN = {
    "structure": "structure structures structurename structureid roi roiname organ oar name",
    "goal": "goal goals clinicalgoal constraint constraints doseconstraint objective dvhobjective "
    "criterion criteria",
    "metric": "metric dvhmetric parameter",
    "operator": "operator comparator comparison relation sign evaluator",
    "limit": "limit value threshold tolerance",
    "unit": "unit units",
    "priority": "priority prio rank",
    "prescribed": "prescribed prescribeddose prescription prescriptiondose rxdose",
    "fractions": "fractions numberoffractions",
    "format": "format",
    "rbe": "rbe",
    "robust": "robust",
    "beta": "beta β",
    "aliases": "aliases alias",
    "optional": "optional",
    "comment": "comment comments note notes remark remarks reference source endpoint",
}
# Others' headings are known by a word in them, and the first that fits counts. They give way to
# ours, and a near miss is no error: a sheet of format 1 may have had such a column, unused.
_LEVELS = {
    "unacceptable": "unacceptable|^major",
    "acceptable": "acceptable|mandatory|^variation$|^minor|^hard",
    "optimal": "optimal|^ideal|^preferred|^desir|^soft|aim$",
    "limit": "^perprotocol|^evaluationpoint$|^novariation$",
    "alpha_beta": "^(αβ|ab|alphabeta)(ratio)?$",
    "aliases": "^idaliases$",
    "points": "^points$",
}
_IF_LACKING = {
    "metric": "param|metric$|^evaluation$|statistic|^ind(ex|ices)$"
    "|^(max|min)?(imum)?(critical|spared)?volume((above|below)threshold|to(be)?spared?|spared)?$",
    "highest": "^(max|maximum)point(dose)?$|^pointdose(max)?$",
    "goal": "constraint|objective|goal|criteri|limit|tolerance"
    "|^(threshold)?dose(level)?$|^(critical)?volume(dose)?max(imum)?(dose)?$",
}
# A plan competition's. Its Tolerance is a second level, and its Metric Type says min or max.
_SCORECARD = {
    "query": "metric",
    "metrictype": "operator",
    "target": "limit",
    "tolerance": "acceptable",
    "score": "points",
}
_SCORECARD |= {"type": "operator"} | dict.fromkeys(("points", "maxscore", "maxpoints"), "points")
_OF_SCORECARD = {"structure": "Structure Name", "operator": "Metric Type", "points": "Score"}
_STRUCTURE = "structure|organ|^oars?|^roi|tissue|target|^volumes?(name)?$|^description$"
_ORGANS = "(serial|parallel|normal)?(tissue|organ)s?(atrisk)?"
_OURS = {word: column for column, words in _OWN.items() for word in words.split()}
GOAL_PARTS = ("metric", "goal", "operator", "limit", "optimal", "unit")
_LONGEST, _MOST_TITLE_ROWS, _MOST_ACROSS = 60, 100, 100
LIMITS = ("limit", "optimal", "acceptable")


Columns = list[str | None]


def columns_of(row: list[str]) -> Columns:
    """For each heading, what it heads, if that is known."""
    words = [bare(cell) if len(cell) <= _LONGEST else "" for cell in row]
    if is_scorecard(row):
        return [_SCORECARD.get(word) or _OURS.get(word) for word in words]
    found = [_OURS.get(word) or _fitting(word, _LEVELS) for word in words]
    unknown = (word for word, own in zip(words, found, strict=True) if not own)
    # "Volume" heads the structures, unless a column such as "Tissue" does.
    for word in sorted(unknown, key=lambda word: not re.fullmatch(_ORGANS, word)):
        if "structure" not in found and re.search(_STRUCTURE, word):
            found[words.index(word)] = "structure"
    if not _is_ours(row):
        found = [own or _fitting(word, _IF_LACKING) for word, own in zip(words, found, strict=True)]
    return found


def is_scorecard(row: list[str]) -> bool:
    return _lacking_for_scorecard(row) == []


def _lacking_for_scorecard(row: list[str]) -> list[str] | None:
    """The headings that it would need; None unless it has a Query and a Target."""
    words = {bare(cell) for cell in row if len(cell) <= _LONGEST}
    if not words >= {"query", "target"}:
        return None
    columns = {_SCORECARD.get(word) or _OURS.get(word) for word in words}
    return [heading for column, heading in _OF_SCORECARD.items() if column not in columns]


def _fitting(word: str, patterns: dict[str, str]) -> str | None:
    return next((column for column, each in patterns.items() if re.search(each, word)), None)


def _is_ours(row: list[str]) -> bool:
    columns = {_OURS.get(bare(cell)) for cell in row}
    return "structure" in columns and (bool(columns & {"goal", "metric"}) or is_scorecard(row))


def find_header(rows: Rows, loosely: bool = True) -> int | None:
    """The first row with our own headings or, failing that, the most like a protocol's."""
    found = next((number for number, row in enumerate(rows) if _is_ours(row)), None)
    if found is not None or not loosely:
        return found
    counts: dict[int, int] = {}
    volumes = slice(0)
    for number, row in enumerate(rows[:_MOST_TITLE_ROWS]):
        if _heads_goals(columns := columns_of(row)):
            counts[number] = len(set(columns) - {None})
            if "metric" in columns:
                volumes = slice(columns.index("metric"), columns.index("metric") + 1)
        elif counts and (
            re.search(r"[<>≤≥]=?\s*\d", "".join(row[1:])) or "".join(row[volumes])[:1].isdigit()
        ):
            break  # the goals have begun
    return max(reversed(counts), key=counts.__getitem__, default=None)


def _heads_goals(columns: Columns) -> bool:
    return "structure" in columns and bool({"goal", "metric", *LIMITS}.intersection(columns))


def is_further_header(row: list[str]) -> bool:
    """As where parallel organs follow serial ones. A row of goals has a number; this has none."""
    if sum(map(bool, row)) < 3 or re.search(r"\d", re.sub(r"\(.*?\)", "", "".join(row))):
        return False
    return _is_ours(row) or {"structure", "metric", "goal"} <= set(columns_of(row))


def turned(rows: Rows) -> Rows:
    """The columns as rows if the goals run across, and else none. No large table does that."""
    if len(rows) > _MOST_ACROSS or any(any(row[_MOST_ACROSS:]) for row in rows):
        return []
    columns = [*map(list, zip_longest(*(row[:_MOST_ACROSS] for row in rows), fillvalue=""))]
    if (at := find_header(columns)) is None:
        return []
    # Read with the wrong separator, each whole line passes for a heading.
    names = columns_of(columns[at]).index("structure")
    return columns if any(each[names] for each in columns[at + 1 :]) else []


def read_header(row: list[str], warn: Warn) -> dict[str, int]:
    columns: dict[str, int] = {}
    known = columns_of(row)
    if (lacking := _lacking_for_scorecard(row)) and not _is_ours(row):
        raise ValueError(
            f'its headings are like a scorecard\'s, but there is no "{lacking[0]}". Add that '
            "column, or correct its heading."
        )
    for place, heading in sorted(enumerate(row), key=lambda each: bare(each[1]) not in _OURS):
        column = known[place]
        if column == "goal" and "goal" in columns:  # as in "Objective" and then "Goal"
            column = "limit"
        if column == "optimal" and "limit" in columns and "acceptable" not in known:
            column = None
        if column in columns and column not in ("comment", "unacceptable"):
            earlier = row[columns[column]]
            if (bare(heading) in _OURS) == (bare(earlier) in _OURS):
                raise ValueError(f'"{earlier}" and "{heading}" head the same thing. Keep one.')
            column = None
        if column:
            _check_scale_and_unit(heading, column, warn)
            columns[column] = place
        elif (
            not known[place]
            and _is_ours(row)
            and (near := difflib.get_close_matches(bare(heading), _OURS, n=1, cutoff=0.75))
            and _OURS[near[0]] != "structure"  # that column is there; this is its code or type
        ):
            raise ValueError(f'"{heading}" is not a known column. Did you mean "{near[0]}"?')
        elif heading:
            warn(f'its column "{heading}" is not used.')
    return columns


def _check_scale_and_unit(heading: str, column: str, warn: Warn) -> None:
    if column in (*GOAL_PARTS, *LIMITS, "highest", "prescribed") and (
        words := other_scale(heading)
    ):
        raise ValueError(
            f'the heading "{heading}" says "{words}", but goals are on the dose of the whole '
            "course as it is given. Take that out of the heading. Then convert the doses, or "
            'write each like "75 Gy EQD2(3)".'
        )
    extra = re.sub(r"^[^\[(]*", "", heading)
    if column in ("goal", *LIMITS, "highest", "prescribed") and extra and not unit_of(heading):
        warn(f'"{extra}" in the heading "{heading}" is not used.')
