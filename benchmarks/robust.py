"""A nominal and a robust plan on beamlets that have scenarios.

python -m benchmarks.robust [PATIENT_DIR] [--beamlets PATH] [--prescription FILE] [--out DIR]
"""

import argparse
from pathlib import Path

from PIL import Image

from benchmarks.common import folders_or_synthetic, print_table, read_json, run_command


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--beamlets", type=Path, help="default: calculated for the prescription")
    parser.add_argument("--prescription", type=Path)
    parser.add_argument("--out", type=Path, help="keeps both plans, and their bands as robust.png")
    arguments = parser.parse_args()
    with folders_or_synthetic([arguments.folder] if arguments.folder else []) as (folders, scratch):
        beamlets, out = arguments.beamlets or scratch / "beamlets", arguments.out or scratch
        if not arguments.beamlets:
            run_command("beamlets", folders[0], "--scenarios", "--out", beamlets)
        options = ["--prescription", arguments.prescription] if arguments.prescription else []
        rows, solve_s = [], []
        for name, flags in (("nominal", []), ("robust", ["--robust"])):
            run = run_command(
                folders[0], "--beamlets", beamlets, "--out", out / name, *options, *flags
            )
            record = read_json(out / name / "result.json")
            solve_s.append(record["seconds"]["solve"])
            print(f"{name}: {solve_s[-1]:.1f} s to solve, {run.peak_gb:.1f} GB at most")
            rows.append(record["plans"][0]["goals"])
        print(f"Robust over nominal: {solve_s[1] / solve_s[0]:.1f}\n")
        print_table(
            ["Goal", "Worst case of the nominal plan", "Of the robust plan"],
            [
                [f"{a['structure']} {a['goal']}", _worst(a), _worst(b)]
                for a, b in zip(*rows, strict=True)
            ],
        )
        left, right = (Image.open(out / name / "dvh.png") for name in ("nominal", "robust"))
        both = Image.new("RGB", (left.width + right.width, max(left.height, right.height)), "white")
        both.paste(left)
        both.paste(right, (left.width, 0))
        both.thumbnail((1800, 1800))
        both.save(out / "robust.png", optimize=True)


def _worst(goal: dict) -> str:
    worst = goal["worst_case"]
    return f"{worst['achieved']:.1f} ({worst['scenario']}), {'met' if worst['met'] else 'missed'}"


if __name__ == "__main__":
    main()
