"""A model lives in one place."""

import ast
from pathlib import Path

import pytest
from helpers import train

import torchtdhl
from torchtdhl.models import BUILT_IN_MODELS
from torchtdhl.models.build import model_of

PACKAGE = Path(torchtdhl.__file__).parent


@pytest.mark.thorough_after(4)
@pytest.mark.parametrize(
    "options",
    [{"model": name} for name in BUILT_IN_MODELS]
    + [{"model": "one_shot", "association": "table", "bump": True}],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_a_model_says_what_it_stores(options, tmp_path):
    run = train(tmp_path / "run", agents=1, sessions=1, max_time=0.2, **options)
    shapes = {name: weights.shape for name, weights in run.weights().items()}
    assert shapes == model_of(run.settings).stored_shapes(run.settings)


def test_no_other_code_tests_a_models_name():
    for path in PACKAGE.rglob("*.py"):
        if path.relative_to(PACKAGE).parts[0] in ("models", "paper") or path.name == "catalogue.py":
            continue
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Compare):
                operands = [node.left, *node.comparators]
                assert "model" not in [getattr(operand, "attr", None) for operand in operands], path


def test_engines_use_no_private_attribute_of_a_module():
    private = {
        node.name
        for folder in ("circuit", "world")
        for path in (PACKAGE / folder).glob("*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.FunctionDef) and node.name.startswith("_")
    } - {"__init__"}
    for path in (PACKAGE / "engines").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") != "self":
                assert node.attr not in private, path
