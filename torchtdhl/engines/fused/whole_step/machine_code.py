"""Compile a program into one function, with the LLVM that comes with Numba."""

import ctypes
import threading
from functools import lru_cache
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from torchtdhl.engines.fused.whole_step.instructions import INT64, Instructions, stored_type
from torchtdhl.engines.fused.whole_step.loop_code import words_needed
from torchtdhl.engines.fused.whole_step.loops import loops_of
from torchtdhl.engines.fused.whole_step.program import FAULT, IS_OVER, NOISE, TICK, Program
from torchtdhl.engines.fused.whole_step.silent_rows import silent_rows, writers_in
from torchtdhl.engines.fused.whole_step.versions import write_versions
from torchtdhl.engines.notices import announce_compiling

# A smaller temporary result goes on the stack, from where LLVM can move it into registers.
_MOST_ON_THE_STACK = 64
# A call through ctypes lets other threads run.
_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * 5)
_lock = threading.Lock()


class MachineCode(NamedTuple):
    """`run(table, settled, noise, ticks, steps)` takes addresses, and returns the steps taken.

    `table` has the address of each of `memories`. `settled` has `settled_words` int64, which must
    be zeroed after any change to the buffers from outside.
    """

    run: Any
    memories: list[int]
    settled_words: int
    # The memories of the matrices whose silent rows are skipped.
    skipped: set[int]
    library: Any


def machine_code(program: Program) -> MachineCode:
    """Threads that need the same program wait for one of them to compile it."""
    with _lock:
        return _compiled(program)


@lru_cache(maxsize=64)
def _compiled(program: Program) -> MachineCode:
    announce_compiling("Compiling your model's step. This takes a few seconds.")
    loops = loops_of(program)
    statements = [statement for loop in loops for statement in loop.statements]
    used = {statement.target.memory for statement in statements} | {IS_OVER, FAULT}
    used |= {load.detail.memory for statement in statements for load in statement.reads}

    with global_compiler_lock:
        library = cpu_target.target_context.codegen().create_library("whole step")
        module = library.create_ir_module("whole step")
    name = f"whole_step_{id(library)}"
    function = ir.Function(module, ir.FunctionType(INT64, [INT64] * 5), name)
    function.attributes.add("nounwind")
    builder = Instructions(function.append_basic_block())
    table, settled = (builder.inttoptr(each, INT64.as_pointer()) for each in function.args[:2])
    pointers: list[Any] = [None] * len(program.memories)
    in_table: list[int] = []
    for number in sorted(used - {NOISE, TICK}):
        memory = program.memories[number]
        kind = stored_type(memory.dtype)
        if memory.role == "temporary" and memory.size <= _MOST_ON_THE_STACK:
            pointers[number] = builder.bitcast(
                builder.alloca(ir.ArrayType(kind, memory.size)), kind.as_pointer()
            )
        else:
            address = builder.load(builder.gep(table, [INT64(len(in_table))]))
            pointers[number] = builder.inttoptr(address, kind.as_pointer())
            in_table.append(number)

    writers, words, skipped = writers_in(loops), 0, set()
    with cgutils.for_range(builder, function.args[4], intp=INT64) as step:
        for number, address in ((NOISE, function.args[2]), (TICK, function.args[3])):
            first = builder.inttoptr(address, ir.FloatType().as_pointer())
            offset = builder.mul(step.index, INT64(program.memories[number].size))
            pointers[number] = builder.gep(first, [offset])
        for loop in loops:
            silent = silent_rows(loop, program, writers)
            write_versions(builder, pointers, loop, silent, builder.gep(settled, [INT64(words)]))
            words += words_needed(loop, silent)
            if silent is not None:
                skipped |= {load.detail.memory for each in loop.statements for load in each.reads}
        is_over = builder.zext(builder.load(pointers[IS_OVER]), INT64)
        must_stop = builder.or_(is_over, builder.load(pointers[FAULT]))
        with builder.if_then(builder.icmp_unsigned("!=", must_stop, INT64(0))):
            builder.ret(builder.add(step.index, INT64(1)))
    builder.ret(function.args[4])

    with global_compiler_lock:
        library.add_ir_module(module)
        run = _SIGNATURE(library.get_pointer_to_function(name))
    return MachineCode(run, in_table, words, skipped, library)
