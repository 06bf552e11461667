"""A prescription that is being edited: its goals as rows, and how to save them into its file."""

import copy
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import Array, InlineTable, Table

from pipeline.core import Goal, Prescription, folded, with_lower_keys
from pipeline.prescription.document import entry_goals, prescription_from
from pipeline.prescription.ntcp import ntcp_models
from pipeline.prescription.wording import reworded

Document = Mapping[str, Any]


@dataclass(frozen=True)
class GoalLine:
    """One entry under [goals], or the limit of an NTCP model."""

    key: int
    """It stays the same while the line is edited."""
    structure: str
    table: dict[str, Any]
    """With the keys of a goal's table."""
    model: str | None = None
    """The name of the NTCP model, if it is a limit on one."""

    def changed(self, **values: object) -> "GoalLine":
        """A value of None takes its key away."""
        table = copy.copy(self.table)  # a scorecard's line also has attributes
        table.update(values)
        for key in [key for key, value in table.items() if value is None]:
            del table[key]
        return replace(self, table=table)


@dataclass(frozen=True)
class EditedPrescription:
    rest: Document
    """All but the goals, with its keys in lower case."""
    lines: tuple[GoalLine, ...] = ()
    changed: frozenset[str] = field(default_factory=frozenset)
    """The keys of `rest` that have been edited."""

    @classmethod
    def of(cls, document: Document) -> "EditedPrescription":
        """From a document that reads without a fault."""
        rest, lines = with_lower_keys(document), list[GoalLine]()
        for name, listed in rest.pop("goals", {}).items():
            for entry in listed if isinstance(listed, list | tuple) else [listed]:
                lines.append(GoalLine(len(lines), name, _as_table(entry)))
        rest["ntcp"] = {name: with_lower_keys(t) for name, t in rest.get("ntcp", {}).items()}
        for goal in ntcp_models(rest, rest.get("fractions"))[1]:
            assert goal.ntcp is not None
            model = rest["ntcp"][goal.ntcp.name]
            table = {"goal": goal.text} | {k: model.pop(k) for k in ["priority"] if k in model}
            del model["limit"]
            lines.append(GoalLine(len(lines), goal.structure, table, goal.ntcp.name))
        return cls(
            {key: value for key, value in rest.items() if value not in ({}, [])}, tuple(lines)
        )

    def with_setting(self, key: str, value: object) -> "EditedPrescription":
        rest = {k: v for k, v in {**self.rest, key: value}.items() if v is not None}
        return replace(self, rest=rest, changed=self.changed | {key})

    def with_line(self, key: int, *lines: GoalLine) -> "EditedPrescription":
        """With these in the place of the line of that key."""
        parts = (lines if line.key == key else [line] for line in self.lines)
        return replace(self, lines=tuple(line for part in parts for line in part))

    @property
    def next_key(self) -> int:
        return max((line.key for line in self.lines), default=-1) + 1

    @property
    def in_order(self) -> list[GoalLine]:
        """As the goals of `prescription` come: by structure, and then the models."""
        names = [*dict.fromkeys(line.structure for line in self.lines if not line.model)]
        models = [*self.rest.get("ntcp", {})]
        return sorted(
            self.lines,
            key=lambda e: (
                (True, models.index(e.model)) if e.model else (False, names.index(e.structure))
            ),
        )

    @property
    def document(self) -> dict[str, Any]:
        document: dict[str, Any] = copy.deepcopy({**self.rest, "goals": {}})
        for line in self.lines:
            if line.model:
                document["ntcp"][line.model] |= _as_limit(line)
            else:
                document["goals"].setdefault(line.structure, []).append(line.table)
        if "optional" in document:  # a structure can be optional only while it has goals
            with suppress(TypeError):
                names = document["optional"]
                names = [names] if isinstance(names, str) else names
                document["optional"] = [
                    n for n in names if folded(n) in map(folded, document["goals"])
                ]
        return document

    def prescription(self, source: str) -> Prescription:
        return prescription_from(self.document, source)

    def goals_of(self, line: GoalLine) -> list[Goal]:
        """Read by itself, as for a prescribed dose of 1 Gy. A fault raises ValueError."""
        if not line.model:
            return entry_goals(line.structure, line.table, self.rest)
        model = self.rest["ntcp"][line.model] | _as_limit(line)
        return [*ntcp_models({"ntcp": {line.model: model}}, self.rest.get("fractions"))[1]]

    def with_goals(
        self, key: int, old: Sequence[Goal], new: Sequence[Goal]
    ) -> "EditedPrescription":
        """With other limits for the goals of one line. A range that changes becomes two lines.

        A second level goes if the first has passed it.
        """
        if [*old] == [*new]:
            return self
        (line,) = (each for each in self.lines if each.key == key)
        lines = []
        for place, (before, goal) in enumerate(zip(old, new, strict=True)):
            own, second = line.changed(goal=reworded(goal).text), goal.acceptable
            if second and (second.limit - goal.limit) * (1 if goal.at_most else -1) <= 0:
                second = None
            if before.acceptable:
                own = own.changed(acceptable=second and reworded(second).text)
            if before.points is not None and goal.points is None:
                own = own.changed(points=None)
            lines.append(replace(own, key=self.next_key + place - 1) if place else own)
        return self.with_line(key, *lines)

    def as_toml(self, original: str) -> str:
        """`original` is the text of the file that it came from, whose comments and order stay.

        It is empty for a file that is no TOML. Raises ValueError if it cannot be edited in place.
        """
        try:
            file = tomlkit.parse(original)
        except TOMLKitError as error:
            raise ValueError(f"it is not plain TOML ({error})") from error
        keys, document = {key.lower(): key for key in file}, self.document
        taken_in = not original or "protocol" in keys
        for key in ("protocol", "sheet"):
            if key in keys:
                del file[keys.pop(key)]
        rewritten = document.keys() if taken_in else self.changed | {"optional"}
        for key in sorted(
            (rewritten | {"ntcp"}) - {"goals"}, key=lambda k: _is_table(document.get(k))
        ):
            _set(file, keys.get(key, key), document.get(key))
        _set_goals(file.setdefault(keys.get("goals", "goals"), tomlkit.table()), document["goals"])
        return tomlkit.dumps(file)


def _as_table(entry: object) -> dict[str, Any]:
    if not isinstance(entry, dict):
        return {"goal": entry}
    table, lowered = copy.copy(entry), with_lower_keys(entry)
    table.clear()
    table.update({key: value for key, value in lowered.items() if value is not None})
    if table.get("robust") is True:  # it goes without saying, but a sheet says it for each goal
        del table["robust"]
    return table


def _as_limit(line: GoalLine) -> dict[str, Any]:
    limit = re.split(r"<=?|≤", str(line.table.get("goal", "")))[-1].strip()
    return {"limit": limit} | {key: line.table[key] for key in ["priority"] if key in line.table}


def _is_table(value: object) -> bool:
    return isinstance(value, Mapping) or (isinstance(value, list) and any(map(_is_table, value)))


def _set(table: Any, key: str, value: object) -> None:
    """Only what differs is touched, so that all else keeps its comments."""
    if value is None or value in ({}, []):
        table.pop(key, None)
    elif isinstance(value, Mapping) and isinstance(table.get(key), Mapping):
        keys = {each.lower(): each for each in table[key]}
        wanted = {str(keys.get(name.lower(), name)): each for name, each in value.items()}
        for name in [*dict.fromkeys([*table[key], *wanted])]:
            _set(table[key], name, wanted.get(name))
    elif table.get(key) != value:
        table[key] = value


def _set_goals(table: Table, goals: Mapping[str, list[dict[str, Any]]]) -> None:
    for name in [name for name in table if name not in goals]:
        del table[name]
    for name, wanted in goals.items():
        listed = table.get(name)
        if listed is not None and [*_tables(listed)] == wanted:
            continue
        if not isinstance(listed, Array):
            table[name] = tomlkit.array()
            listed = table[name]
        for at in reversed(_removed([*_tables(listed)], wanted)):
            del listed[at]
        for at, entry in enumerate(wanted):
            if at == len(listed):
                listed.append(_item(entry))
            elif _as_table(listed[at].unwrap()) != entry:
                listed[at] = _item(entry)


def _tables(listed: Any) -> Iterator[dict[str, Any]]:
    plain = listed.unwrap()
    return map(_as_table, plain if isinstance(plain, list) else [plain])


def _removed(old: list[dict[str, Any]], new: list[dict[str, Any]]) -> list[int]:
    """The places to delete, so that the goals that stay keep their own comments."""
    gone = [at for at, each in enumerate(old) if each not in new] or list(range(len(old)))
    return gone[len(gone) - max(len(old) - len(new), 0) :] if len(old) > len(new) else []


def _item(entry: Mapping[str, Any]) -> InlineTable | str:
    if entry.keys() == {"goal"}:
        return str(entry["goal"])
    pairs = (f"{key} = {tomlkit.item(value).as_string()}" for key, value in entry.items())
    item = tomlkit.value(f"{{ {', '.join(pairs)} }}")
    assert isinstance(item, InlineTable)
    return item
