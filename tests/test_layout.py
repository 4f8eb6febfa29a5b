"""Imports point only up the list of parts, and the public names stay."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import torchtdhl

BASE = ["_version", "errors", "text", "randomness", "torch_state"]
ORDER = [
    *BASE,
    *("settings", "population", "circuit", "assembly", "models", "world", "options", "edits"),
    *("records", "engines", "storage", "tracks", "analysis"),
    *("plots", "monitor", "scheduling", "fitting", "experiments", "paper", "cli"),
]
# Each adapter at the edge may import up to one part, and is imported only by those listed.
EDGE = {
    "a2c": ("engines", {"analysis", "scheduling"}),
    "gym": ("plots", set()),
    "nwb": ("storage", {"experiments", "cli"}),
    "examples": ("circuit", set()),
}
NEVER = {
    "world": {"circuit", "assembly", "models"},
    "records": {"circuit"},
    "storage": {"engines"},
    "tracks": {"engines"},
    "nwb": {"engines"},
}
PACKAGE = Path(torchtdhl.__file__).parent
PARTS = sorted(path.stem for path in PACKAGE.iterdir() if not path.stem.startswith(("__", "py")))


def parts_imported_by(path):
    names = []
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
    return {name.split(".")[1] for name in names if name.startswith("torchtdhl.")} & set(PARTS)


@pytest.mark.parametrize("part", PARTS)
def test_imports_point_up(part):
    highest = EDGE[part][0] if part in EDGE else part
    allowed = {part, *ORDER[: ORDER.index(highest) + 1]} - NEVER.get(part, set())
    allowed |= {edge for edge, (_, users) in EDGE.items() if part in users}
    for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]:
        assert parts_imported_by(path) <= allowed, path


def test_test_folders_mirror_the_package():
    folders = {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")}
    # The command line is tested through the manual, and assembly through the models.
    assert folders == {part for part in PARTS if (PACKAGE / part).is_dir()} - {"cli", "assembly"}


def test_opening_a_run_loads_no_engine():
    code = "import sys, torchtdhl.storage.run; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "torchtdhl.engines.records" in loaded
    assert not {"torchtdhl.engines", "torch", "numba"} & set(loaded)


def test_public_names_exist():
    for module in (torchtdhl, torchtdhl.analysis, torchtdhl.circuit, torchtdhl.plots):
        assert all(getattr(module, name) for name in module.__all__)
    assert callable(torchtdhl.train)
    assert callable(torchtdhl.sweep)
