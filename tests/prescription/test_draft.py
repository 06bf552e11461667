"""Saving edited goals into the text that they came from."""

import tomllib
from dataclasses import replace

from hypothesis import given
from hypothesis import strategies as st

from pipeline.prescription import EditedPrescription, GoalLine

TEXT = """# The head.
fractions = 5  # one a day
[goals]
Target = [
  "D95% >= 50 Gy",  # coverage
  { goal = "D2% <= 57 Gy", priority = 1 },
]
Organ = "Dmean <= 10 Gy"

# The foot.
[engine]
voxel = [2, 2, 3]
"""
NAMES = st.sampled_from(["Target", "Organ", 'a "b" \\ c.d', "é#"])
EDITS = st.tuples(
    st.integers(0, 5), st.none() | NAMES, st.integers(1, 70), st.sampled_from([None, 2])
)


@given(st.lists(EDITS, max_size=6))
def test_the_saved_text_has_the_edited_goals_and_the_other_comments(edits):
    edited = EditedPrescription.of(tomllib.loads(TEXT))
    lines = {line.key: line for line in edited.lines}
    for key, name, limit_gy, priority in edits:
        lines.pop(key, None)
        if name:
            values = {"goal": f"Dmax <= {limit_gy} Gy", "priority": priority}
            lines[key] = GoalLine(key, name, {}).changed(**values)
    text = replace(edited, lines=tuple(lines.values())).as_toml(TEXT)
    saved = EditedPrescription.of(tomllib.loads(text))
    wanted, found = (
        sorted((line.structure, sorted(line.table.items())) for line in each)
        for each in (lines.values(), saved.lines)
    )
    assert found == wanted and saved.rest == edited.rest
    assert all(comment in text for comment in ("# The head.", "# one a day", "# The foot."))
