"""The rules of docs/architecture.md, checked on the source text."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_bytes()
    )
    for package in ("pipeline", "dicom_io")
    for path in (ROOT / package).rglob("*.py")
}
STAGES = "_structures _prescription _evaluation _solver _beamlets _engine _references"


def imported_by(tree):
    """Also within functions, where a cycle could otherwise hide."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            for alias in node.names:
                module = f"{node.module}.{alias.name}"
                yield module if module in TREES else node.module


IMPORTS = {module: set(imported_by(tree)) for module, tree in TREES.items()}


def within(module, *packages):
    return any(f"{module}.".startswith(f"{package}.") for package in packages)


def imports_between(source, *targets):
    modules = [module for module in IMPORTS if within(module, source)]
    assert modules, f"{source} is gone"
    return [(one, other) for one in modules for other in IMPORTS[one] if within(other, *targets)]


def test_no_modules_import_each_other_in_a_circle():
    TopologicalSorter(IMPORTS).prepare()  # its CycleError names the modules


def test_dicom_io_stands_alone():
    assert not imports_between("dicom_io", "pipeline", "tests", "benchmarks")


def test_the_product_needs_neither_tests_nor_benchmarks():
    assert not imports_between("pipeline", "tests", "benchmarks")


@pytest.mark.parametrize("stage", [*STAGES.split(), "_results"])
def test_no_stage_imports_the_report_or_what_runs_it(stage):
    above = "_report _cohort _example _run _run_compare _run_beamlets _api _commands _arguments"
    assert not imports_between(f"pipeline.{stage}", *(f"pipeline.{each}" for each in above.split()))


def test_the_solver_touches_no_file():
    libraries = ["pathlib", "shutil", "tempfile", "io", "csv", "json", "pickle", "pydicom", "h5py"]
    ours = ["_beamlets", "_results", "_references", "_patient", "_csv", "_prescription.files"]
    assert not imports_between("pipeline._solver", *libraries, *(f"pipeline.{n}" for n in ours))
    calls = {
        ast.unparse(node.func).rpartition(".")[2]
        for module, tree in TREES.items()
        if within(module, "pipeline._solver")
        for node in ast.walk(tree)
        if isinstance(node, ast.Call)
    }
    assert not calls & {"open", "print", "load", "save", "savez", "fromfile", "tofile", "memmap"}


def test_text_files_name_their_encoding():
    """The default on Windows is a local code page."""
    unnamed = [
        f"{module}:{node.lineno}"
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and opens_text(node)
        if "encoding" not in [keyword.arg for keyword in node.keywords]
    ]
    assert not unnamed


def opens_text(call):
    owner, _, name = ast.unparse(call.func).rpartition(".")
    if owner in ("gzip", "archive", "scorer_text", "Image", "os", "webbrowser"):  # not Path's
        return False
    modes = [each.value for each in call.args if isinstance(each, ast.Constant)]
    binary = any("b" in str(mode) for mode in modes)
    return name in ("read_text", "write_text") or (name == "open" and not binary)
