"""The README, the manual and the notebooks, executed at small sizes."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import nbformat
import pytest
from distributed import LocalCluster
from helpers import ROOT, cli
from nbclient import NotebookClient
from shrink import shrink

from torchtdhl import __version__
from torchtdhl.cli.flags import default_text
from torchtdhl.options.catalogue import ALL_SETTINGS

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
# These install, serve or test. test_install.py and test_sweeps.py run the installs and Dask.
ELSEWHERE = ("pip", "python", "dask", "tensorboard", "ruff", "mypy")


def commands_in(block):
    for line in block.splitlines():
        words = shlex.split(line, comments=True)
        if words[0] != "make":
            yield words
        elif shutil.which("make"):
            dry_run = subprocess.run(
                [*words, "--dry-run"],
                env={"PATH": os.environ["PATH"]},
                cwd=ROOT,
                capture_output=True,
                text=True,
                check=True,
            )
            last = [command for command in dry_run.stdout.splitlines() if "/bin/" in command][-1]
            program, *arguments = shlex.split(last)
            yield [Path(program).name, *arguments]


@pytest.fixture
def stand_in_cluster(monkeypatch):
    """One worker in this process, in place of the manual's HOST and SLURM."""
    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        monkeypatch.setattr(cluster, "scale", lambda jobs: None)
        monkeypatch.setitem(
            sys.modules, "dask_jobqueue", SimpleNamespace(SLURMCluster=lambda **_: cluster)
        )
        yield cluster


@pytest.mark.thorough
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, request):
    text, namespace = page.read_text("utf-8"), {}
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    # The paper's figures need three probes.
    shrink(monkeypatch.setattr, probes=(2, 3, 4) if "torchtdhl reproduce 1" in text else (2,))
    if "tcp://HOST:8786" in text:
        text = text.replace(
            "tcp://HOST:8786", request.getfixturevalue("stand_in_cluster").scheduler_address
        )
    for language, block in re.findall(r"```(\S*)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block, namespace)
        elif language == "toml":
            assert block in [path.read_text("utf-8") for path in ROOT.glob("examples/*.toml")]
        elif language not in ("text", "{eval-rst}"):
            for program, *arguments in commands_in(block):
                if program == "python" and arguments[0].startswith("examples/"):
                    runpy.run_path(arguments[0])
                assert program in ELSEWHERE or (program == "torchtdhl" and cli(*arguments) == 0)


def test_the_reference_lists_every_setting():
    text = (ROOT / "docs" / "settings.md").read_text("utf-8")
    for name, description in ALL_SETTINGS.items():
        assert f"| `{name}` | {default_text(description)} | {description.meaning} |" in text


@pytest.mark.thorough
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    setup = f"import sys; sys.path.append({str(ROOT / 'tests')!r}); import shrink; shrink.shrink()"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(setup))
    NotebookClient(notebook, timeout=200, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert all("TqdmWarning" not in output.get("text", "") for output in outputs)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_stored_with_its_outputs(path):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    counts = [cell.execution_count for cell in cells]
    assert counts == list(range(1, len(cells) + 1)), "run `make notebooks`"
    outputs = [output for cell in cells for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert all(output.get("name") != "stderr" for output in outputs)


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.slow
def test_the_manuals_own_loop_learns():
    section = (ROOT / "docs" / "circuit.md").read_text("utf-8").partition("## A loop of")[2]
    namespace = {}
    exec(re.search(r"```python\n(.*?)```", section, re.DOTALL)[1], namespace)
    durations = namespace["durations"]
    assert sum(durations[-10:]) < 0.5 * sum(durations[:10])
