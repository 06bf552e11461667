"""The `[[prior]]` tables: earlier courses. A fault raises ValueError with cause and remedy."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pipeline.core import RIGID, Goal, PriorChoice, file_name, require_between
from pipeline.prescription.tables import subtable, whole_number, with_known_keys

_MOST_PRIORS = 12


def prior_choices(
    document: Mapping[str, Any], goals: Sequence[Goal], folder: Path
) -> tuple[PriorChoice, ...]:
    """File names count from `folder`."""
    tables = document.get("prior", [])
    if not isinstance(tables, list | tuple) or not all(isinstance(t, Mapping) for t in tables):
        raise ValueError("prior is not a list of tables. Start each with the line [[prior]].")
    if len(tables) > _MOST_PRIORS:
        raise ValueError(f"it has {len(tables)} prior courses. Give at most {_MOST_PRIORS}.")
    if not tables and (goal := next((goal for goal in goals if goal.total), None)):
        raise ValueError(
            f'"{goal}" counts the prior courses, but there is none. Add one, as in [[prior]] with '
            'the line dose = "course1/RD.dcm", or leave out `total`.'
        )
    choices = []
    for number, table in enumerate(tables, 1):
        try:
            choices.append(_choice(table, folder))
        except ValueError as error:
            raise ValueError(f"prior course {number}: {error}") from error
    return tuple(choices)


def _choice(table: Mapping[str, Any], folder: Path) -> PriorChoice:
    table = with_known_keys(table, ("dose", "fractions", "recovery", "registration"))
    if not table.get("dose"):
        raise ValueError('it has no dose. Name its RTDOSE or folder, as in dose = "course1".')
    if not isinstance(table.get("recovery", {}), Mapping):
        raise ValueError(
            f"recovery is {table['recovery']!r}. Give it for each structure, as in "
            "recovery = { SpinalCord = 0.25 }."
        )
    recovery = subtable(table, "recovery")
    for name, share in recovery.items():
        require_between(f"the recovery of {name}", share, 0, 1)
    registration: Path | str | None = None
    if "registration" in table:
        name = file_name("registration", table["registration"])
        registration = RIGID if name.lower() == RIGID else folder / name
    return PriorChoice(
        folder / file_name("dose", table["dose"]),
        whole_number(table, "fractions"),
        {name: float(share) for name, share in recovery.items()},
        registration,
    )
