"""The command line's grammar. It imports nothing heavy, so that --help answers at once."""

import argparse
import difflib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

_EPILOG = """\
The word "plan" can be left out: dvsf PATIENT_DIR.

exit status:
  0  done; for a plan, every goal is met
  3  a plan was written, and it misses a goal
  2  bad input or usage; nothing was written
  4  cohort: some patients could not be planned; the others were written
  1  a fault in this program
130  aborted by Ctrl-C

For research only. Not for treating patients."""


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from dicom_io import VERSION

        print(f"dvsf-pipeline {VERSION}")
        parser.exit()


def parse_arguments(words: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="dvsf",
        description="Plan radiotherapy from dose-volume goals.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, example: str) -> argparse.ArgumentParser:
        added = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=f"example:\n  dvsf {example}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # an abbreviation would break when a later flag shares it
        )
        added.add_argument("--verbose", action="store_true", help="log what the run is doing")
        return added

    plan = command("plan", "find beamlet weights that meet the goals", "patient --out results")
    _add_patient(plan)
    _add_plan_options(plan)
    page = command("open", "plan live, in your browser", "open patient")
    _add_patient(page, "?")
    page.add_argument("--port", type=int, default=0, metavar="N", help="default: any free one")
    page.add_argument("--no-browser", action="store_true", help="only print the page's link")
    _add_plan_options(page)
    tradeoff = command(
        "tradeoff",
        "show what one goal costs another",
        'tradeoff patient --vary "Rectum: Dmean" --against "PTV: D95%"',
    )
    _add_patient(tradeoff)
    add = tradeoff.add_argument
    add("--vary", required=True, metavar="GOAL", help="the goal whose limit is stepped")
    add("--against", required=True, metavar="GOAL", help="the goal that is made as good as can be")
    add("--points", type=int, default=5, metavar="N", help="how many plans (default: %(default)s)")
    _add_plan_options(tradeoff, out="PATIENT_DIR/results/tradeoff")
    compare = command("compare", "score and compare existing doses", "compare patient a.dcm b.nrrd")
    _add_patient(compare)
    compare.add_argument(
        "reference", nargs="*", type=Path, metavar="DOSE", help="default: those in the folder"
    )
    _add_report_options(compare)
    recompute = command(
        "recompute", "calculate an existing plan with our engine", "recompute patient"
    )
    _add_patient(recompute)
    _add_recompute_options(recompute)
    inspect = command("inspect", "list what a patient folder holds and lacks", "inspect patient")
    _add_patient(inspect)
    inspect.add_argument("--prescription", type=Path, metavar="FILE", help="show how this is read")
    _add_sheet(inspect)

    summary, example = (
        "calculate beamlets from the CT, as a matrix",
        "beamlets patient --target CTV --gantry 80 280",
    )
    beamlets = command("beamlets", summary, example)
    _add_patient(beamlets)
    _add_beamlet_options(beamlets)
    cohort = command(
        "cohort",
        "plan many patients, and sum up",
        "cohort study/* --prescription protocol.toml --out study_results",
    )
    _add_patient(cohort, "+")
    cohort.add_argument("--jobs", type=int, metavar="N", help="default: by cores and memory")
    cohort.add_argument("--scheduler", metavar="ADDRESS", help="of a running Dask cluster")
    _add_plan_options(cohort, out="cohort_results", threads="1 per patient")
    trial = command("example", "write a synthetic patient to try things on", "example my_patient")
    trial.add_argument("folder", type=Path, metavar="DIR", help="a new or empty folder")
    add = trial.add_mutually_exclusive_group().add_argument
    add("--photons", action="store_true", help="a plain export with an arc plan, not protons")
    add("--rescan", action="store_true", help="only a later CT of that head, with its contours")

    if words and words[0] not in (*commands.choices, "-h", "--help", "--version"):
        near = difflib.get_close_matches(words[0].lower(), commands.choices, n=1, cutoff=0.7)
        if near and not Path(words[0]).exists():
            parser.exit(
                2, f'error: "{words[0]}" is no command and no folder. Did you mean "{near[0]}"?\n'
            )
        words = ["plan", *words]
    if words and words[0] in commands.choices:  # so that options may stand between the paths
        chosen = argparse.Namespace(command=words[0])
        return commands.choices[words[0]].parse_intermixed_args(words[1:], chosen)
    return parser.parse_args(words)


def _folder(text: str) -> Path:
    if not text:  # as from an unset shell variable; Path would take it for the current folder
        raise argparse.ArgumentTypeError("it is empty; name a folder")
    return Path(text)


def _add_patient(parser: argparse.ArgumentParser, count: str | None = None) -> None:
    parser.add_argument(
        "patient_dir", type=Path, nargs=count, metavar="PATIENT_DIR", help="a folder, or a zip"
    )
    add = parser.add_argument
    add("--structures", type=Path, metavar="RTSTRUCT", help="default: the one in the folder")
    add("--ct-series", metavar="UID", help="default: the one that the structure set cites")


def _add_sheet(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sheet", metavar="NAME", help="of a workbook that has several with goals")


def _add_report_options(
    parser: argparse.ArgumentParser,
    out: str = "PATIENT_DIR/results",
    threads: str = "one per core",
    *,
    scaling: bool = True,
) -> None:
    add = parser.add_argument
    add("--prescription", type=Path, metavar="FILE", help="default: PATIENT_DIR/prescription.toml")
    _add_sheet(parser)
    add("--out", type=_folder, metavar="DIR", help=f"default: {out}")
    if scaling:
        add(
            "--equal-coverage",
            action="store_true",
            help="scale the others to the first plan's target D95%%",
        )
    add("--relative-dose", type=float, metavar="GY", help="what 1 stands for in a RELATIVE dose")
    add("--anonymous", action="store_true", help="no name, ID or file name, except in DICOM")
    add("--threads", type=int, metavar="N", help=f"default: {threads}")


def _add_plan_options(parser: argparse.ArgumentParser, **defaults: Any) -> None:
    _add_report_options(parser, **defaults)
    add = parser.add_argument
    add("--beamlets", type=Path, metavar="PATH", help="default: PATIENT_DIR/beamlets")
    _add_beam_source(parser)
    _add_algorithm(parser)
    _add_registration(parser)
    add(
        "--delivery",
        choices=("fluence", "imrt", "vmat"),
        help="for photons (default: vmat for arcs, imrt for fields, fluence for imported beamlets)",
    )
    add(
        "--reference",
        type=Path,
        action="append",
        metavar="DOSE",
        help="default: those in the folder",
    )
    add("--goals-from-reference", action="store_true", help="ask for the first reference's DVHs")
    add("--tighten", action="store_true", help="then lower the organ doses, keeping every goal")
    add("--min-weight", type=float, default=0.0, metavar="W", help="each weight is 0, or W or more")
    add("--robust", action="store_true", help="meet the goals in every scenario")
    add("--beam-doses", action="store_true", help="also write an RTDOSE per beam")
    add("--start-from", type=_folder, metavar="RESULTS", help="go on from the plan in this folder")
    add("--no-explain", action="store_true", help="skip the trials that explain a missed goal")
    solvers = "accelerated", "published", "string-averaging"
    add("--solver", choices=solvers, default=solvers[0], help="default: %(default)s")
    add("--cycles", type=int, metavar="N", help="stop after N cycles (other solvers: 2000)")
    add("--time-limit", type=float, metavar="SECONDS", help="then write the best plan so far")


def _add_beam_source(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--from-plan",
        type=Path,
        metavar="RTPLAN",
        help="take this plan's beams (default: the only one)",
    )
    add(
        "--beam-model",
        type=Path,
        metavar="FILE",
        help="used as it is, in place of a fitted or generic one",
    )


def _add_algorithm(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--algorithm",
        choices=("cone", "pencil"),
        help="of a photon dose (default: the prescription's, a given beam model's, or cone)",
    )


def _add_registration(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--registration",
        metavar="REG",
        help='for a plan from an earlier scan: a DICOM REG, or "rigid" to register the two CTs',
    )


def _add_matter_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--ct-curve", type=Path, metavar="FILE", help="replaces the generic CT calibration")
    for flag, what in (
        ("--stopping-power", "for protons"),
        ("--density", "of electrons, for photons"),
    ):
        add(
            flag,
            action="append",
            metavar="ROI=VALUE",
            help=f"{what}, relative to water; can be repeated",
        )


def _add_recompute_options(parser: argparse.ArgumentParser) -> None:
    _add_beam_source(parser)
    _add_algorithm(parser)
    _add_registration(parser)
    add = parser.add_argument
    add(
        "--fit",
        choices=("all", "scale", "none"),
        default="all",
        help="what to fit to the plan's own dose",
    )
    add(
        "--reference",
        type=Path,
        action="append",
        metavar="DOSE",
        help="default: the plan's own dose",
    )
    _add_matter_options(parser)
    _add_report_options(parser, scaling=False)


def _add_beamlet_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--target", action="append", metavar="NAME", help="an ROI to cover; can be repeated")
    add("--gantry", type=float, nargs="+", metavar="DEGREES", help="an angle per beam")
    add(
        "--couch",
        type=float,
        nargs="+",
        metavar="DEGREES",
        help="one, or one per beam (default: 0)",
    )
    add("--energy", type=float, metavar="MV", help="photons of this energy (default: protons)")
    _add_beam_source(parser)
    add("--spot-spacing", type=float, metavar="MM", help="default: 5")
    add("--layer-spacing", type=float, metavar="MM", help="in water (default: 3)")
    add("--margin", type=float, metavar="MM", help="round the target (default: 5 + set-up error)")
    add("--range-shifter", action=argparse.BooleanOptionalAction, help="default: if it is needed")
    add("--voxel", type=float, nargs=3, metavar=("X", "Y", "Z"), help="in mm (default: 2.5 each)")
    _add_matter_options(parser)
    add("--scenarios", action="store_true", help="also calculate set-up and range errors")
    add("--setup-error", type=float, metavar="MM", help="along each axis (default: 3)")
    add("--range-error", type=float, metavar="PERCENT", help="default: 3.5")
    add("--grids", action="store_true", help="write one MetaImage dose grid per beamlet")
    add("--out", type=_folder, metavar="DIR", help="default: PATIENT_DIR/beamlets")
    add("--threads", type=int, metavar="N", help="default: one per core")
