"""Every engine follows the authors' program step for step."""

import pytest
from traces import FOLDER, TRACES, check_trace

from torchtdhl.engines.batched.engine import TorchEngine
from torchtdhl.engines.fused.engine import FusedEngine
from torchtdhl.engines.fused.whole_step.engine import WholeStepEngine

LONGEST = ("relu_dt20", "expanded", "classic", "transient_bump_reservoir")


def test_there_are_traces():
    assert TRACES, f"no .npz files in {FOLDER}"


@pytest.mark.thorough_after(4)
@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem in LONGEST))
        for path in TRACES
    ],
)
def test_torch_engine(path):
    check_trace(path, TorchEngine)


@pytest.mark.parametrize("path", TRACES, ids=lambda path: path.stem)
def test_fused_engine(path):
    check_trace(path, FusedEngine)


@pytest.mark.thorough_after(2)
@pytest.mark.parametrize("path", TRACES, ids=lambda path: path.stem)
def test_compiled_step(path):
    check_trace(path, WholeStepEngine)
