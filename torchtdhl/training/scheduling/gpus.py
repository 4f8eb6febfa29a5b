"""Which GPUs the installed PyTorch can run on."""

import re
from contextlib import suppress
from pathlib import Path

import torch

from torchtdhl.errors import InputError, warn_once

_PCI_DEVICES, _NVIDIA, _DISPLAY_CONTROLLER = Path("/sys/bus/pci/devices"), "0x10de", "0x03"


def gpu_count() -> int:
    return torch.cuda.device_count() if torch.cuda.is_available() else 0


def why_no_gpu() -> str:
    """For a machine on which PyTorch finds none. `is_available` keeps CUDA's reason to itself."""
    if not torch.backends.cuda.is_built():
        return "this PyTorch is a CPU build"
    try:
        torch.cuda.init()
    except (RuntimeError, AssertionError) as error:
        return f"CUDA says: {' '.join(str(error).split())}"
    return "CUDA lists no device"


def has_nvidia_card() -> bool:
    """Whether Linux sees one on the PCI bus, with or without a driver."""
    for device in _PCI_DEVICES.glob("*"):
        with suppress(OSError):
            vendor, kind = ((device / name).read_text("ascii") for name in ("vendor", "class"))
            if vendor.startswith(_NVIDIA) and kind.startswith(_DISPLAY_CONTROLLER):
                return True
    return False


def missing_kernels(index: int) -> str | None:
    """Why a card that PyTorch finds would fail at its first kernel, and what to install.

    Code for sm_XY runs on sm_XZ if Z ≥ Y, and that for compute_XY on any later card.
    """
    built = re.findall(r"(sm|compute)_(\d+)", " ".join(torch.cuda.get_arch_list()))
    major, minor = torch.cuda.get_device_capability(index)
    card = 10 * major + minor
    if not built or any(
        int(level) <= card and (kind == "compute" or int(level) // 10 == major)
        for kind, level in built
    ):
        return None
    too_old = card < min(int(level) for _, level in built)
    build = "a PyTorch build for CUDA 12.6" if too_old else "the newest PyTorch for the newest CUDA"
    return (
        f"PyTorch {torch.__version__} has no kernels for cuda:{index} "
        f"({torch.cuda.get_device_name(index)}, sm_{card}). To use it, install {build}."
    )


def usable_gpus(device: str = "cuda") -> list[str]:
    """Those among `device` that can run. Any other is named in a warning."""
    usable = []
    for index in range(gpu_count()):
        if device not in ("auto", "cuda", f"cuda:{index}"):
            continue
        if fault := missing_kernels(index):
            warn_once(f"{fault} It is left out.")
        else:
            usable.append(f"cuda:{index}")
    return usable


def check_gpu(device: str) -> None:
    count, (_, named, index) = gpu_count(), device.partition(":")
    if int(index or 0) >= count:
        found = (
            f"GPUs cuda:0 to cuda:{count - 1} here" if count else f"no GPU here ({why_no_gpu()})"
        )
        raise InputError(f"device = {device!r}: PyTorch finds {found}. Use auto or cpu.")
    faults = [missing_kernels(gpu) for gpu in ([int(index)] if named else range(count))]
    if all(faults):
        raise InputError(f"device = {device!r}: {faults[0]}")
