"""Generate Inductor's code for an RTX 4090 with no GPU, and run it under Triton's interpreter.

The step's graph is compiled for fake CUDA tensors. The generated source is taken before Inductor
would load it, and is run on CPU tensors. Graph capture and the tuning of kernels are not covered.
This uses private parts of PyTorch, so ask `why_unavailable` first. To run the code, set
TRITON_INTERPRET=1 before Triton is imported.
"""

import copy
import ctypes
import pkgutil
import re
import runpy
import shutil
import subprocess
import tempfile
from contextlib import ExitStack, nullcontext
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import torch

from torchtdhl.engines.batched.one_pass import OnePassSimulation, inductor
from torchtdhl.engines.batched.simulation import BLOCK_STEPS
from torchtdhl.models.build import build_agent

CUDA = torch.device("cuda", 0)
RTX_4090 = SimpleNamespace(
    name="RTX 4090",
    gcnArchName="",
    major=8,
    minor=9,
    warp_size=32,
    multi_processor_count=128,
    regs_per_multiprocessor=65_536,
    max_threads_per_block=1024,
    max_threads_per_multi_processor=1536,
    shared_memory_per_multiprocessor=100 * 2**10,
    L2_cache_size=72 * 2**20,
    total_memory=24 * 2**30,
)
_LARGEST_BLOCK = 1024


class _SourceIsReady(BaseException):
    """Not an Exception, which Inductor would catch and wrap."""


def _hand_over_source(graph):
    wrapper, _ = graph.codegen()
    raise _SourceIsReady(wrapper.value)


_PATCHES = {
    "torch.cuda.get_device_properties": lambda *_, **__: RTX_4090,
    "torch._dynamo.device_interface.CudaInterface.get_device_properties": lambda *_: RTX_4090,
    "torch._inductor.scheduler.has_triton": lambda: True,
    "torch.utils._triton.triton_hash_with_backend": lambda: "no driver",
    "torch._inductor.graph.GraphLowering.compile_to_module": _hand_over_source,
}
_ALSO_USED = (
    "torch._guards.TracingContext",
    "torch._inductor.compile_fx.compile_fx",
    "torch._inductor.config.joint_graph_constant_folding",
    "torch._functorch.config.enable_autograd_cache",
    "triton.runtime.interpreter.TensorHandle",
)


@cache
def why_unavailable():
    for name in (*_PATCHES, *_ALSO_USED):
        try:
            pkgutil.resolve_name(name)
        except (ImportError, AttributeError):
            return f"{name} is missing with PyTorch {torch.__version__}"
    if not torch.backends.cuda.is_built() and shutil.which("c++") is None:
        return "a CPU build of PyTorch needs a C++ compiler to pretend that it has a card"
    return None


@cache
def _scratch():
    return tempfile.TemporaryDirectory(prefix="simulated-card-")


@cache
def _allow_fake_cuda_tensors():
    """They need a device guard. A CPU build has none for CUDA, so it gets one that does nothing."""
    if torch.backends.cuda.is_built():
        return
    source, library = Path(_scratch().name, "guard.cpp"), Path(_scratch().name, "guard.so")
    source.write_text(
        "#include <c10/core/impl/DeviceGuardImplInterface.h>\n"
        "using Idle = c10::impl::NoOpDeviceGuardImpl<c10::DeviceType::CUDA>;\n"
        "C10_REGISTER_GUARD_IMPL(CUDA, Idle)\n",
        "utf-8",
    )
    installed = Path(torch.__file__).parent
    paths = (f"-I{installed / 'include'}", f"-L{installed / 'lib'}")
    command = ["c++", "-std=c++20", "-shared", "-fPIC", *paths, source, "-lc10", "-o", library]
    subprocess.run(command, check=True)
    ctypes.CDLL(str(library))


def _cuda_source(graph_module, inputs):
    from torch._guards import TracingContext, tracing
    from torch._inductor.compile_fx import compile_fx
    from torch._subclasses import FakeTensorMode
    from torch.fx.experimental.symbolic_shapes import ShapeEnv

    _allow_fake_cuda_tensors()
    for node in graph_module.graph.nodes:
        # What was worked out for the CPU has to be worked out again.
        for key in ("example_value", "val"):
            node.meta.pop(key, None)
        if "device" in node.kwargs:
            node.update_kwarg("device", CUDA)
    graph_module.recompile()
    with FakeTensorMode(shape_env=ShapeEnv()) as mode:
        on_card = [
            torch.empty_strided(each.shape, each.stride(), dtype=each.dtype, device=CUDA)
            for each in inputs
        ]
    # Folding constants would run on the card, and a cache would skip the generation.
    options = {"joint_graph_constant_folding": False, "fx_graph_cache": False, "compile_threads": 1}
    with ExitStack() as stack:
        for name, replacement in _PATCHES.items():
            stack.enter_context(mock.patch(name, replacement))
        stack.enter_context(torch._functorch.config.patch(enable_autograd_cache=False))
        stack.enter_context(tracing(TracingContext(mode)))
        try:
            compile_fx(graph_module, on_card, config_patches=inductor.keywords["options"] | options)
        except _SourceIsReady as ready:
            return ready.args[0]
    raise AssertionError("Inductor generated no source")


def _execute(source, **names):
    """The names that the source defines. It goes through a file, as Triton reads kernels' text."""
    with tempfile.NamedTemporaryFile(
        "w", suffix=".py", dir=_scratch().name, delete=False, encoding="utf-8"
    ) as file:
        file.write(source)
    return runpy.run_path(file.name, names)


def _replaced(source, replacements):
    for pattern, replacement in replacements.items():
        source = re.sub(pattern, replacement, source)
    return source


class _Launcher:
    """In place of Inductor's tuner: each kernel runs with the largest blocks that fit its work."""

    def __init__(self, kernel):
        self._kernel = kernel

    def run(self, *arguments, stream):
        given = dict(zip(self._kernel.arg_names, arguments, strict=False))
        blocks, grid = {}, []
        for name in self._kernel.arg_names:
            if name.endswith("BLOCK"):
                size = given[name.removesuffix("BLOCK").lower() + "numel"]
                blocks[name] = 1 << (size - 1).bit_length()
        for axis in "xy":
            name = f"{axis.upper()}BLOCK"
            if name in blocks:
                blocks[name] = min(blocks[name], _LARGEST_BLOCK)
            if f"{axis}numel" in given:
                grid.append(-(-given[f"{axis}numel"] // blocks.get(name, 1)))
        self._kernel[tuple(grid)](*arguments, **blocks)


class _Heuristics:
    """In place of the decorators that Inductor puts on its kernels."""

    def __getattr__(self, _kind):
        return lambda **_hints: _Launcher


class _LibDevice:
    """NumPy in place of CUDA's library of mathematics, which the interpreter lacks."""

    def __getattr__(self, name):
        import triton.language as tl
        from triton.runtime.interpreter import TensorHandle

        function = np.power if name == "pow" else getattr(np, name)

        def call(first, *others):
            values = np.asarray(function(*(each.handle.data for each in (first, *others))))
            kind = tl.int1 if values.dtype == bool else first.dtype
            handle = TensorHandle(values, kind)
            return tl.tensor(handle, tl.block_type(kind, first.shape) if first.shape else kind)

        return call


class _KernelLoader:
    """In place of Inductor's pool of compilers."""

    def triton(self, name, source, device_str):
        stand_ins = "triton_heuristics, libdevice = _stand_ins"
        source = source.replace("triton_helpers.set_driver_to_gpu()", stand_ins)
        return _execute(source, _stand_ins=(_Heuristics(), _LibDevice()))[name]

    def wait(self, _scope):
        """Each kernel is ready as soon as it is asked for."""


def _runnable(source):
    on_cpu = _replaced(
        source,
        {
            r"AsyncCompile\(\)": "_loader",
            r"from torch._C import _cuda_getCurrentRawStream as get_raw_stream": "",
            r"empty_strided_cuda\(": "empty_strided_cpu(",
            r"torch\.cuda\.(_DeviceGuard|set_device)\(0\)": "_no_guard()",
        },
    )
    names = _execute(on_cpu, _loader=_KernelLoader(), _no_guard=nullcontext, get_raw_stream=int)
    return lambda *tensors: names["call"](list(tensors))


# The generated source of every graph that this process has compiled for the card.
SOURCES = []


def _backend(graph_module, inputs):
    SOURCES.append(_cuda_source(graph_module, inputs))
    return _runnable(SOURCES[-1])


def compiler(function, backend=_backend):
    """`one_pass.inductor`, for the simulated card."""
    options = {name: value for name, value in inductor.keywords.items() if name != "options"}
    return torch.compile(function, backend=backend, **options)


def launches_per_step(settings, agents):
    """Over a block of the one-pass step. The code is generated and read, and need not run."""
    sources = []

    def keep_source(graph_module, inputs):
        # Generating the source moves the graph to the card, so it gets a copy.
        moved = torch.fx.GraphModule(graph_module, copy.deepcopy(graph_module.graph))
        sources.append(_cuda_source(moved, inputs))
        return graph_module.forward

    agent = build_agent(settings, range(agents))
    simulation = OnePassSimulation(settings, agent, partial(compiler, backend=keep_source))
    simulation.lay_out()
    with mock.patch.object(OnePassSimulation, "pass_over_weights"):
        simulation.run_block(1)
    at_block_start, in_step = map(_launches, sources)
    # A step also passes over the weights. A block also resets three buffers, and flushes.
    return in_step + 1 + (at_block_start + 4) / BLOCK_STEPS


def _launches(source):
    calls = source.partition("def call(")[2].partition("def get_args")[0]
    return len(re.findall(r"^[^#\n]*(\.run\(|extern_kernels\.|torch\.ops\.aten\.)", calls, re.M))
