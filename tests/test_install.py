"""The package works away from the checkout. Its dependencies are this environment's."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_trains(source, tmp_path):
    def run(*command, **options):
        return subprocess.run(
            command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True, **options
        ).stdout

    pip, requirement = (sys.executable, "-m", "pip"), f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", requirement)
        (requirement,) = tmp_path.glob("*.whl")
    run(*pip, "install", "--no-deps", "--target", "site", requirement)
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    found = run(
        sys.executable, "-c", "import torchtdhl; print(torchtdhl.__file__)", env=environment
    )
    assert Path(found.strip()).is_relative_to(tmp_path)
    output = run(
        tmp_path / "site/bin/torchtdhl",
        "train",
        "6pa",
        "--agents=1",
        "--sessions=2",
        env=environment,
    )
    assert "s per trial" in output
