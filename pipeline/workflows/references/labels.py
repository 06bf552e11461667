"""Short, unique names for doses."""

from collections.abc import Sequence
from pathlib import Path

_LONGEST = 28
_OURS = "dvsf"
_UNHELPFUL = {"", "dose", "doses", "rtdose", "rt dose", "rd", "eclipse doses", "model"}


def names_from(path: Path, *stated: str) -> list[str]:
    """The names that a dose could go by, best first."""
    stem = path.stem if path.suffix.lower() != ".gz" else Path(path.stem).stem
    names = (_shorten(name) for name in (*stated, stem, path.absolute().parent.name))
    useful = [name for name in names if name.casefold() not in (*_UNHELPFUL, _OURS)]
    return useful or ["Reference"]


def unique_labels(choices: Sequence[Sequence[str]]) -> list[str]:
    """For each dose, the first name that no other has; failing that, a numbered one."""
    folded = [[name.casefold() for name in names] for names in choices]
    labels: list[str] = []
    for index, names in enumerate(choices):
        others = {name for each in (*folded[:index], *folded[index + 1 :]) for name in each}
        label = base = next((name for name in names if name.casefold() not in others), names[0])
        number = 1
        while label.casefold() in map(str.casefold, labels):
            number += 1
            label = f"{base} ({number})"
        labels.append(label)
    return labels


def _shorten(name: str) -> str:
    name = " ".join(name.split())
    return name if len(name) <= _LONGEST else f"{name[: _LONGEST - 11]}…{name[-10:]}"
