"""What a goal on the total dose costs in time, when a patient is irradiated again.

python -m benchmarks.priors
"""

import tempfile
from pathlib import Path

from benchmarks.common import print_table, read_json, run_command

_BEAMS = "".join(f"[[beams]]\ngantry = {angle}\nspot_spacing = 6\n" for angle in (80, 280))
_TARGET = f'fractions = 10\n{_BEAMS}[goals]\nGTV = ["D95% >= 30 Gy", "D2% <= 34 Gy"]\n'
_TOTAL = 'BrainStem = [{ goal = "D0.03cc <= 60 Gy EQD2(2)", total = true, priority = 1 }]\n'
_PRIOR = '[[prior]]\ndose = "../first/reference"\nrecovery = { BrainStem = 0.25 }\n'


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        first, rescan, rows = Path(scratch, "first"), Path(scratch, "rescan"), []
        run_command("example", first)
        run_command("example", "--rescan", rescan)
        for title, folder, prior in (
            ("The same CT", first, _PRIOR),
            ("A new CT", rescan, f'{_PRIOR}registration = "rigid"\n'),
        ):
            plain, total = folder / "plain.toml", folder / "total.toml"
            plain.write_text(_TARGET, encoding="utf-8")
            total.write_text(_TARGET + _TOTAL + prior, encoding="utf-8")
            plain_s, total_s = (_seconds(folder, each) for each in (plain, total))
            out = folder / "plain_scored"
            dose = plain.with_suffix("") / "rtdose.dcm"
            run_command("compare", folder, dose, "--prescription", total, "--out", out)
            doses = (_total_gy(each) for each in (out, total.with_suffix("")))
            rows.append([title, *doses, f"{total_s / plain_s:.2f}"])
    print(_TOTAL)
    print_table(["Prior course on", "Without the goal (Gy)", "With it (Gy)", "Time ratio"], rows)


def _seconds(folder: Path, goals: Path) -> float:
    """The first run also fills the cache of beamlets."""
    words = folder, "--prescription", goals, "--out", goals.with_suffix("")
    return min(run_command(*words).wall_s for _ in range(3))


def _total_gy(results: Path) -> str:
    goal = read_json(results / "result.json")["plans"][0]["goals"][-1]
    return f"{goal['achieved']:.2f}"


if __name__ == "__main__":
    main()
