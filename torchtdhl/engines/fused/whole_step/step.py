"""One agent's step and its world's, traced and compiled. It works on their own buffers."""

import itertools
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from torchtdhl.circuit.membrane import Membrane
from torchtdhl.engines.batched.simulation import Simulation
from torchtdhl.engines.fused.whole_step.machine_code import MachineCode, machine_code
from torchtdhl.engines.fused.whole_step.program import UncompilableError
from torchtdhl.engines.fused.whole_step.recorder import Recorder, identity_of, is_same_view
from torchtdhl.engines.fused.whole_step.trace import tracing
from torchtdhl.models.pathways import plastic_buffers
from torchtdhl.population import PerAgentBuffer, all_tensors, per_agent_buffers

_SMALLEST_NORMAL = np.finfo(np.float32).tiny


def own_generators(simulation: Simulation) -> list[torch.Generator]:
    return [module.generator for module in simulation.modules() if isinstance(module, Membrane)]


class CompiledStep:
    """The simulation has one agent. Tracing leaves its buffers as they were.

    From then on they must be changed only in place, as the code has their addresses.
    """

    @torch.no_grad()
    def __init__(self, simulation: Simulation, guard: AbstractContextManager | None = None) -> None:
        self.simulation = simulation
        self.counter = torch.zeros((), dtype=torch.int64)
        self._buffers = [(entry, entry.get()) for entry in per_agent_buffers(simulation)]
        # These keep each buffer's memory, even if a module gives the buffer another `.data`.
        self._memories = [values.detach() for _, values in self._buffers]
        noise, tick = simulation.noise[:, 0].clone(), simulation.ticks[:, 0].clone()
        self.recorder = recorder = Recorder(noise, tick)
        self._was_held = torch.zeros(len(simulation.held_plastic), dtype=torch.bool)
        self._declare_memory()
        self.entries = [entry for entry, _ in self._buffers if _may_change(entry)]
        self.changing = [entry.get() for entry in self.entries]
        self.plastic = plastic_buffers(simulation.agent)
        before = [values.clone() for values in self.changing]
        try:
            with tracing(recorder, self.counter, own_generators(simulation)), self._holding_still():
                with guard or nullcontext():
                    result = simulation(noise)
                self.take_new_data_as_new_buffers()
                self._put_back_replaced_buffers()
                tick.copy_(result)
                recorder.is_over.copy_((tick[0, -1] == 0) | (tick * 0).sum().isnan())
        finally:
            self.take_new_data_as_new_buffers()
            for entry, values in self._buffers:
                entry.set(values)
            for values, old in zip(self.changing, before, strict=True):
                values.copy_(old)
        self._check_memories_are_apart()

    def _declare_memory(self) -> None:
        recorder = self.recorder
        for values in (self.counter, self._was_held):
            recorder.declare(values, "changing")
        for (entry, _), values in zip(self._buffers, self._memories, strict=True):
            if _may_change(entry):
                role = "state" if entry.role == "state" else "changing"
                recorder.declare(values, role, entry.path.removeprefix("agent."))
        # What a stage sets is read anew in each step, and so must not be packed as a constant is.
        for entry, values in self._buffers:
            if entry.role == "condition":
                recorder.declare(values, "given", entry.path.removeprefix("agent."))
        self._tensors = all_tensors(self.simulation)
        for name, values in self._tensors.items():
            if values.layout == torch.strided:
                recorder.declare(values, "constant", name.removeprefix("agent."))

    @contextmanager
    def _holding_still(self) -> Iterator[None]:
        """`holding_still`, but a buffer is copied only in the steps in which it is held."""
        held = self.simulation.held_plastic_buffers()
        copies = []
        for place, (entry, mask) in enumerate(held):
            # While it stays held, the copy stays right.
            is_newly_held = mask & ~self._was_held[place]
            self._was_held[place].copy_(mask[0])
            with _disable_current_modes():
                copies.append(torch.zeros_like(entry.get()))
                self.recorder.declare(copies[-1], "changing")
                self._copy_if(is_newly_held, copies[-1], entry.get())
        yield
        with _disable_current_modes():
            for (entry, mask), copy in zip(held, copies, strict=True):
                self._copy_if(mask, entry.get(), copy)

    def _copy_if(self, condition: Tensor, target: Tensor, source: Tensor) -> None:
        self.recorder.copy(target, source, condition=self.recorder.read(condition, (1,)))

    def take_new_data_as_new_buffers(self) -> None:
        """After `weight.data = new`, make it as if the module had replaced the buffer."""
        for (_, values), memory in zip(self._buffers, self._memories, strict=True):
            if values.layout != torch.strided or is_same_view(values, memory):
                continue
            # The step may also have moved the tensor to another buffer.
            for entry, _ in self._buffers:
                if entry.get() is values:
                    entry.set(values.detach())
            values.data = memory

    def _put_back_replaced_buffers(self) -> None:
        """A module may write `self.trace = ...` in place of `self.trace.copy_(...)`."""
        now = all_tensors(self.simulation)
        replaced = {
            name: now.get(name)
            for name in now | self._tensors
            if now.get(name) is not self._tensors.get(name)
        }
        changing = {entry.path: entry for entry, _ in self._buffers if _may_change(entry)}
        for name, new in replaced.items():
            shown, old = name.removeprefix("agent."), self._tensors.get(name)
            if name not in changing or old is None or new is None:
                raise UncompilableError(
                    f'replaces {shown}, which is no "state" or "plastic" buffer'
                )
            if (new.shape, new.dtype) != (old.shape, old.dtype):
                raise UncompilableError(f"gives {shown} another shape or type")
            # Tensors that share their memory act as one in the next step, which is not traced.
            others = [values for other, values in now.items() if other != name]
            shared = {identity_of(values) for values in others if values.layout == torch.strided}
            kept = {
                identity_of(values)
                for other, values in now.items()
                if other not in replaced and values.layout == torch.strided
            }
            is_foreign = self.recorder.role_of(new) == "constant"
            if is_foreign or identity_of(new) in shared or identity_of(old) in kept:
                raise UncompilableError(f"leaves {shown} sharing its memory with another tensor")
        copies = {name: now[name].clone() for name in replaced}
        for name, values in copies.items():
            changing[name].set(self._tensors[name].copy_(values))

    def _check_memories_are_apart(self) -> None:
        """Two tensors can have one piece of memory without being views, as through NumPy."""
        spans = sorted(
            (storage.data_ptr(), storage.data_ptr() + storage.nbytes(), memory.role)
            for memory, tensor in zip(self.recorder.memories, self.recorder.tensors, strict=True)
            if (storage := tensor.untyped_storage()).nbytes() and memory.role != "temporary"
        )
        for (_, end, role), (start, _, other_role) in itertools.pairwise(spans):
            if start < end and {role, other_role} != {"constant"}:
                raise UncompilableError("has two tensors that share their memory")

    @cached_property
    def _code(self) -> MachineCode:
        return machine_code(self.recorder.program)

    @cached_property
    def _arguments(self) -> tuple[np.ndarray, np.ndarray]:
        """The table of addresses, and the words for the settled rows."""
        tensors = self.recorder.tensors
        table = [tensors[number].untyped_storage().data_ptr() for number in self._code.memories]
        return np.array(table, dtype=np.int64), np.zeros(self._code.settled_words + 1, np.int64)

    @cached_property
    def draws(self) -> bool:
        """Whether the step draws random numbers of its own."""
        of_counter = self.recorder.number_of(self.counter)
        return any(each.target.memory == of_counter for each in self.recorder.statements)

    @property
    def is_over(self) -> bool:
        """Whether the last step ended the trial, or gave a number that is not finite."""
        return bool(self.recorder.is_over)

    def take_new_constants(self) -> bool:
        """After another agent's are copied in. Returns False if the step must be traced anew."""
        return all(pack() for pack in self.recorder.packers)

    def begin_trial(self, key: int) -> None:
        """After all that is done between trials. The trial's own draws follow `key`."""
        for entry, values in self._buffers:
            if (now := entry.get()) is not values:
                entry.set(values.copy_(now))
        self.counter.fill_(key % 2**63)
        self._was_held.zero_()
        self._arguments[1].fill(0)

    def run(self, noise: np.ndarray, ticks: np.ndarray) -> int:
        """Take steps until the trial is over or `noise` is used up, and return their number."""
        assert noise.shape[1:] == self.simulation.noise.shape[2:]
        assert ticks.shape == (len(noise), self.simulation.ticks.shape[2])
        addresses = [array.ctypes.data for array in (*self._arguments, noise, ticks)]
        with _without_denormals():
            steps = self._code.run(*addresses, len(noise))
        if fault := int(self.recorder.fault):
            self.recorder.fault.zero_()
            if fault < 0:
                raise ZeroDivisionError("The step divides a whole number by 0.")
            line = self.recorder.indexing_lines[fault - 1]
            raise IndexError(f"An index or a probability is out of range ({line}).")
        return steps

    def has_overflowed(self) -> bool:
        """In a silent row, which the modules would have multiplied by 0 to get NaN."""
        return any(
            not np.isfinite(values.numpy()).all()
            for entry, values in self._buffers
            if entry.role == "plastic" and self.recorder.number_of(values) in self._code.skipped
        )


def _may_change(entry: PerAgentBuffer) -> bool:
    is_of_trial = entry.path.startswith("world.") or entry.path == "closing"
    return entry.role in ("state", "plastic") or is_of_trial


@contextmanager
def _without_denormals() -> Iterator[None]:
    """A decaying trace sinks into them, and they are many times slower. This is for one thread."""
    was_flushing = _SMALLEST_NORMAL * np.float32(0.5) == 0
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(bool(was_flushing))
