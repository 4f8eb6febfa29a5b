"""Imports point only up the list of parts, and the public names stay."""

import ast
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
from helpers import ROOT

import torchtdhl

ORDER = [
    *("errors", "_base", "settings", "population", "circuit", "examples", "world", "models"),
    *("usercode", "options", "engines", "storage", "analysis", "plots", "gym", "training"),
    *("animals", "paper", "cli"),
]
NEVER = {"world": {"circuit", "examples"}}
PACKAGE = Path(torchtdhl.__file__).parent
PARTS = sorted(path.stem for path in PACKAGE.iterdir() if not path.stem.startswith(("__", "py")))


def files_of(part):
    return [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]


def imports_in(path):
    names = []
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
    return [name for name in names if name.startswith("torchtdhl.")]


@pytest.mark.parametrize("part", PARTS)
def test_imports_point_up(part):
    allowed = set(ORDER[: ORDER.index(part) + 1]) - NEVER.get(part, set())
    for path in files_of(part):
        imported = {name.split(".")[1] for name in imports_in(path)} & set(PARTS)
        assert imported <= allowed, path


def test_storage_takes_only_the_records_from_the_engines():
    for path in files_of("storage"):
        of_engines = [name for name in imports_in(path) if name.startswith("torchtdhl.engines")]
        assert all(name.startswith("torchtdhl.engines.records.") for name in of_engines), path


def test_test_folders_are_named_after_the_packages():
    folders = {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")}
    assert folders <= set(PARTS)


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name
        for path in PACKAGE.rglob("*.py")
        # A command's class and a model's have the names that users type.
        if path.parent.name != "cli" and path.name != "actor_critics.py"
        for node in ast.parse(path.read_bytes()).body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_the_code_map_names_every_part_and_only_files_that_exist():
    text = (ROOT / "docs" / "code-map.md").read_text("utf-8")
    assert all(f"`{part}/`" in text or f"`{part}.py`" in text for part in PARTS)
    for name in re.findall(r"`([\w/]+(?:/|\.py|\.toml))`", text):
        name = name.rstrip("/")
        assert (ROOT / name).exists() or any(PACKAGE.rglob(name)), name


def test_opening_a_run_loads_no_engine():
    code = "import sys, torchtdhl.storage.run; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "torchtdhl.engines.records" in loaded
    assert not {"torchtdhl.engines.make", "torch", "numba"} & set(loaded)


def test_the_public_modules_need_no_import_of_their_own():
    for name in ("analysis", "circuit", "examples", "plots"):
        assert torchtdhl.__getattr__(name) is sys.modules[f"torchtdhl.{name}"]


def test_public_names_exist():
    for module in (torchtdhl, torchtdhl.analysis, torchtdhl.circuit, torchtdhl.plots):
        assert all(getattr(module, name) for name in module.__all__)
    assert callable(torchtdhl.train)
    assert callable(torchtdhl.sweep)
