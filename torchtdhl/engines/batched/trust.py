"""Take the one-pass step only once it has matched the modules, on the device that will run it."""

import os
import shutil
import sysconfig
from importlib.util import find_spec
from pathlib import Path

import torch

from torchtdhl.circuit.agent import Agent
from torchtdhl.engines.batched.check import first_difference
from torchtdhl.engines.batched.one_pass import (
    Compiler,
    OnePassSimulation,
    inductor,
    why_not_one_pass,
)
from torchtdhl.engines.batched.replay import device_lock
from torchtdhl.engines.notices import announce_compiling
from torchtdhl.errors import first_line
from torchtdhl.settings.schema import Settings

# Each shape in a sweep compiles its own step, and PyTorch stops at 8 by default.
_MOST_COMPILATIONS = 5000


def missing_tool() -> str | None:
    """Triton builds its launchers from C, against Python's headers."""
    if find_spec("triton") is None:
        return "Triton is not installed"
    if not (os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang")):
        return "Triton finds no C compiler (install gcc, or set CC)"
    # Where Triton looks. Debian's own scheme names a folder that has no headers.
    scheme = sysconfig.get_default_scheme().replace("posix_local", "posix_prefix")
    folder = sysconfig.get_paths(scheme)["include"]
    searched_by_compiler = (os.environ.get(name, "") for name in ("CPATH", "C_INCLUDE_PATH"))
    folders = [folder, *os.pathsep.join(searched_by_compiler).split(os.pathsep)]
    if not any(Path(each, "Python.h").exists() for each in folders if each):
        return f"Triton finds no Python.h in {folder} (install python3-dev or python3-devel)"
    return None


def trusted_one_pass(
    settings: Settings, agent: Agent, device: torch.device, compiler: Compiler = inductor
) -> OnePassSimulation | str:
    """The simulation, or why it cannot be used."""
    if reason := why_not_one_pass(settings, agent) or missing_tool():
        return reason
    announce_compiling("Compiling the step for the GPU. This is slowest the first time.")
    limits = dict.fromkeys(("cache_size_limit", "accumulated_cache_size_limit"), _MOST_COMPILATIONS)
    try:
        from torch._dynamo import config

        simulation = OnePassSimulation(settings, agent, compiler).to(device)
        # Tuning a kernel makes its device wait, which would spoil a capture on that device.
        with device_lock(device), config.patch(limits):
            return first_difference(settings, simulation) or simulation
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        return f"it failed ({first_line(error)})"
