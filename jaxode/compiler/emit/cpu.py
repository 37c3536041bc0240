"""Assemble a kernel's stages, its functions and the CPU's runtime into one LLVM module."""

from importlib.resources import files
from string import Template

from jaxode.compiler.emit import accesses
from jaxode.compiler.emit.function import POINTERS, Writer, write_function, write_pass, write_routine, write_start
from jaxode.compiler.emit.text import Module
from jaxode.compiler.graph.operations import Kernel, walk
from jaxode.compiler.passes import KernelPlan

# A kernel whose spills might exceed this runs only on threads whose stacks it sizes itself.
_BORROWED_STACK = 128 * 1024


class _Lanes(Writer):
    base, load, store, fill, library = accesses.base, accesses.load, accesses.store, accesses.fill, accesses.library


def write_module(plan: KernelPlan, lanes: int) -> tuple[str, dict[str, bytes]]:
    """Return the LLVM text of a kernel, whose function `execute` takes XLA's call frame; and its large tables."""
    kernel = plan.kernel
    module = Module(lanes=lanes, workspace=plan.workspace.copy(), kept=plan.kept, fused=plan.fused)
    module.declarations["llvm.cttz.i64"] = "declare i64 @llvm.cttz.i64(i64, i1)"
    functions = [_write_start(module, kernel), _write_advance(module, plan), _write_finish(module, kernel)]
    functions += [write_function(_Lanes(module, lanes), function) for function in kernel.functions]
    functions += [write_routine(_Lanes(module, width), routine) for routine, width in module.routines]
    spills = 8 * lanes * sum(len(walk(body)) for body in kernel.bodies)
    runtime = Template(files(__package__).joinpath("cpu.ll").read_text()).substitute(
        lanes=lanes,
        clock=module.offset("clock"),
        workspace=lanes * module.workspace.size + 64,
        vectors=lanes * plan.workspace.end_of_vectors,
        stack=(4 * spills // 2**20 + 1) * 2**20,
        borrow=int(spills <= _BORROWED_STACK),
    )
    return "\n".join([*module.declarations.values(), *functions, runtime]), module.data


_STAGE = POINTERS.replace("ptr %work", "ptr noalias %work")


def _write_start(module: Module, kernel: Kernel) -> str:
    code = _Lanes(module, 1)
    write_start(code, kernel)
    return code.finished(f"i64 @start({_STAGE}, i64 %lane)")


def _write_finish(module: Module, kernel: Kernel) -> str:
    code = _Lanes(module, 1)
    code.block(kernel.finish)
    code.lines.append(f"ret i64 {code.bits(kernel.had_phases)}")
    return code.finished(f"i64 @finish({_STAGE}, i64 %lane)")


def _write_advance(module: Module, plan: KernelPlan) -> str:
    """Repeat the pass until some occupied lane is done, a refill is due or Ctrl-C is pressed; return the lanes done."""
    kernel = plan.kernel
    code = _Lanes(module, module.lanes)
    code.take_mask(kernel.advance.mask, "%occupied")
    code.homes = plan.homes
    again, leave = code.fresh_labels(2)
    code.enter(f"br label %{again}", again)
    stopped = code.emit(f"xor i64 {write_pass(code, kernel)}, -1")
    done = code.emit(f"and i64 {stopped}, %occupied")
    clock = code.shifted("%work", module.offset("clock"))
    now = code.emit(f"add i64 {code.emit(f'load i64, ptr {clock}')}, 1")
    code.lines.append(f"store i64 {now}, ptr {clock}")
    busy = code.emit(f"icmp eq i64 {done}, 0")
    early = code.emit(f"icmp slt i64 {now}, %due")
    calm = code.emit(f"icmp eq i64 {code.emit('load volatile i64, ptr @jaxode_interrupts')}, %interrupts")
    patient = code.emit(f"and i1 {early}, {calm}")
    code.enter(f"br i1 {code.emit(f'and i1 {busy}, {patient}')}, label %{again}, label %{leave}", leave)
    code.lines.append(f"ret i64 {done}")
    return code.finished(f"i64 @advance({_STAGE}, i64 %occupied, i64 %due, i64 %interrupts)")
