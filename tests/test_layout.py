"""Imports point only up the list of parts, and the public names stay."""

import ast
from pathlib import Path

import torchtdhl

ORDER = [
    "settings",
    "circuit",
    "world",
    "engines",
    "storage",
    "analysis",
    "plots",
    "experiments",
    "cli",
]
PACKAGE = Path(torchtdhl.__file__).parent


def test_imports_point_up():
    for rank, part in enumerate(ORDER):
        forbidden = {*ORDER[rank + 1 :], "gym", "examples"}
        forbidden |= {"circuit"} if part == "world" else set()
        forbidden |= {"a2c", "nwb"} if part not in ("experiments", "cli") else set()
        for path in (PACKAGE / part).rglob("*.py"):
            modules = [
                n.module
                for n in ast.walk(ast.parse(path.read_bytes()))
                if isinstance(n, ast.ImportFrom)
            ]
            used = {module.split(".")[1] for module in modules if module.startswith("torchtdhl.")}
            assert not used & forbidden, path


def test_public_names_exist():
    for module in (torchtdhl, torchtdhl.analysis, torchtdhl.plots):
        assert all(getattr(module, name) for name in module.__all__)
    assert callable(torchtdhl.train)
    assert callable(torchtdhl.sweep)
