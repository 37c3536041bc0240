"""Assemble a kernel's stages, its functions and the CPU's runtime into one LLVM module."""

from importlib.resources import files
from string import Template

from jaxode.compiler.emit import accesses
from jaxode.compiler.emit.function import POINTERS, Writer, write_function, write_pass, write_routine, write_start
from jaxode.compiler.emit.text import Module
from jaxode.compiler.graph.operations import Kernel, walk
from jaxode.compiler.passes import KernelPlan
from jaxode.compiler.plan.workspace import SLOT_BYTES

# Bytes. A kernel whose spills might exceed this runs only on threads whose stacks it sizes itself.
_BORROWED_STACK = 128 * 1024
_STACK_MARGIN = 4  # Such a stack holds this many times the estimate of the spills, rounded up to a whole MiB.
_MIB = 2**20
_ALIGNMENT = 64  # Bytes that are added to the workspace, so that `cpu.ll` can align its start.
_STAGE_POINTERS = POINTERS.replace("ptr %work", "ptr noalias %work")  # Of `start`, `advance` and `finish`.


class _Lanes(Writer):
    """Writes a function for a CPU, with a member in each lane."""

    base = accesses.base
    load = accesses.load
    store = accesses.store
    fill = accesses.fill
    library = accesses.library


def write_module(plan: KernelPlan, lanes: int) -> tuple[str, dict[str, bytes]]:
    """Return the LLVM text of a kernel, whose function `execute` takes XLA's call frame; and its large tables."""
    kernel = plan.kernel
    module = Module(lanes=lanes, workspace=plan.workspace.copy(), kept=plan.kept, fused=plan.fused)
    module.declarations["llvm.cttz.i64"] = "declare i64 @llvm.cttz.i64(i64, i1)"
    functions = [_write_start(module, kernel), _write_advance(module, plan), _write_finish(module, kernel)]
    functions += [write_function(_Lanes(module, lanes), function) for function in kernel.functions]
    functions += [write_routine(_Lanes(module, width), routine) for routine, width in module.routines]
    # At worst, every value is spilled to the stack.
    spills = SLOT_BYTES * lanes * sum(len(walk(body)) for body in kernel.bodies)
    runtime = Template(files(__package__).joinpath("cpu.ll").read_text()).substitute(
        lanes=lanes,
        clock=module.offset("clock"),
        workspace=lanes * module.workspace.size + _ALIGNMENT,
        vectors=lanes * plan.workspace.end_of_vectors,
        stack=(_STACK_MARGIN * spills // _MIB + 1) * _MIB,
        borrow=int(spills <= _BORROWED_STACK),
    )
    return "\n".join([*module.declarations.values(), *functions, runtime]), module.data


def _write_start(module: Module, kernel: Kernel) -> str:
    """Define `@start`, which sets up the member in one lane, and returns whether it has any step to take."""
    code = _Lanes(module, lanes=1)
    write_start(code, kernel)
    return code.finished(f"i64 @start({_STAGE_POINTERS}, i64 %lane)")


def _write_finish(module: Module, kernel: Kernel) -> str:
    """Define `@finish`, which stores the outputs of the member in one lane, and returns whether it had phases."""
    code = _Lanes(module, lanes=1)
    code.block(kernel.finish)
    code.lines.append(f"ret i64 {code.bits(kernel.had_phases)}")
    return code.finished(f"i64 @finish({_STAGE_POINTERS}, i64 %lane)")


def _write_advance(module: Module, plan: KernelPlan) -> str:
    """Define `@advance`, which repeats the pass of the main loop in all lanes, and returns the lanes that are done.

    It returns once one of the `%occupied` lanes is done, or the thread's count of passes reaches `%due`, when lanes
    are to be refilled, or the count of presses of Ctrl-C is no longer `%interrupts`. Sets of lanes are bits of an i64.
    """
    kernel = plan.kernel
    code = _Lanes(module, module.lanes)
    code.take_mask(kernel.advance.mask, "%occupied")
    code.homes = plan.homes
    again, leave = code.fresh_labels(2)
    code.enter(f"br label %{again}", again)
    continuing = write_pass(code, kernel)
    stopped = code.emit(f"xor i64 {continuing}, -1")
    done = code.emit(f"and i64 {stopped}, %occupied")

    clock = code.shifted("%work", module.offset("clock"))
    earlier_passes = code.emit(f"load i64, ptr {clock}")
    passes = code.emit(f"add i64 {earlier_passes}, 1")
    code.lines.append(f"store i64 {passes}, ptr {clock}")

    none_is_done = code.emit(f"icmp eq i64 {done}, 0")
    is_before_refill = code.emit(f"icmp slt i64 {passes}, %due")
    interrupts = code.emit("load volatile i64, ptr @jaxode_interrupts")
    is_uninterrupted = code.emit(f"icmp eq i64 {interrupts}, %interrupts")
    may_go_on = code.emit(f"and i1 {is_before_refill}, {is_uninterrupted}")
    goes_on = code.emit(f"and i1 {none_is_done}, {may_go_on}")
    code.enter(f"br i1 {goes_on}, label %{again}, label %{leave}", leave)
    code.lines.append(f"ret i64 {done}")
    return code.finished(f"i64 @advance({_STAGE_POINTERS}, i64 %occupied, i64 %due, i64 %interrupts)")
