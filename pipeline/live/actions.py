"""From a request's JSON to a method of the session. A bad one raises InputError."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from dicom_io import InputError
from pipeline.workflows import Session

_LONGEST_TEXT = 300
_KINDS = {str: "a text", int: "a whole number", float: "a number", bool: "true or false"}
_PHOTONS = {"radiation": "photons", "energy": 6, "collimator": "auto"}
BEAMS = {
    "photon arcs": _PHOTONS | {"arc": "auto"},
    "photon fields": _PHOTONS | {"gantry": "auto"},
    "proton fields": {"gantry": "auto"},
}


@dataclass(frozen=True)
class Body:
    values: Mapping[str, Any]

    def get(self, key: str, kind: type) -> Any:
        """None if it is not given."""
        value = self.values.get(key)
        if kind is float and type(value) is int and abs(value) < 2**53:
            value = float(value)
        fits = type(value) is kind and (kind is not float or math.isfinite(value))  # type: ignore[arg-type]
        if value is not None and not fits:
            raise InputError(f'"{key}" must be {_KINDS[kind]}.')
        if isinstance(value, str) and (len(value) > _LONGEST_TEXT or not value.isprintable()):
            raise InputError(f'"{key}" must be one line of at most {_LONGEST_TEXT} letters.')
        return value

    def need(self, key: str, kind: type) -> Any:
        if (value := self.get(key, kind)) is None:
            raise InputError(f'The request lacks "{key}", which must be {_KINDS[kind]}.')
        return value

    def typed_number(self, key: str) -> int | str | None:
        """From a field of the page. Other text than a whole number stays, to be refused."""
        text = (self.get(key, str) or "").strip()
        return int(text) if text.isdecimal() and len(text) < 10 else text or None


def _line(session: Session, body: Body) -> None:
    values = {
        "goal": body.need("goal", str).strip(),
        "priority": body.typed_number("priority"),
        "acceptable": (body.get("acceptable", str) or "").strip() or None,
        "total": body.get("total", bool) or None,
    }
    session.set_line(body.get("key", int), body.need("structure", str), values)


def _beams(session: Session, body: Body) -> None:
    if (kind := body.need("kind", str)) not in BEAMS:
        raise InputError(f"The beams must be one of: {', '.join(BEAMS)}.")
    session.set_setting("beams", [BEAMS[kind]])


def _goal(body: Body, prefix: str = "") -> tuple[int, int]:
    return body.need(f"{prefix}key", int), body.need(f"{prefix}at", int)


ACTIONS: dict[str, Callable[[Session, Body], None]] = {
    "start": lambda session, body: session.start(body.need("source", str)),
    "line": _line,
    "remove": lambda session, body: session.remove_line(body.need("key", int)),
    "move": lambda session, body: session.move_line(body.need("key", int), body.need("up", bool)),
    "limit": lambda session, body: session.set_limit(
        *_goal(body), bool(body.get("second", bool)), body.need("limit", float)
    ),
    "drag": lambda session, body: session.move_mark(*_goal(body), body.need("to", float)),
    "fractions": lambda session, body: session.set_setting("fractions", body.typed_number("value")),
    "beams": _beams,
    "solve": lambda session, _: session.solve(),
    "stop": lambda session, _: session.stop(),
    "undo": lambda session, _: session.undo(),
    "keep": lambda session, body: session.keep(body.get("name", str) or ""),
    "drop": lambda session, body: session.drop(body.need("name", str)),
    "restore": lambda session, body: session.restore(body.need("name", str)),
    "compare": lambda session, body: session.compare(body.get("name", str) or None),
    "save": lambda session, _: session.save(),
    "export": lambda session, _: session.export(),
    "tradeoff": lambda session, body: session.trade_off(
        _goal(body, "vary_"), _goal(body, "against_"), body.need("points", int)
    ),
    "point": lambda session, body: session.choose_point(body.need("number", int)),
}
