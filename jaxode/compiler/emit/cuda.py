"""Write a kernel for an NVIDIA GPU, with a member in each thread.

Every function is inlined, so that LLVM can keep the workspace in registers. Each vector has memory of its own, and
only those that are indexed at run time stay there.

Results and scratch rows lie in the device's memory cell by cell, so that neighbours write neighbouring addresses.
"""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from importlib.resources import files
from string import Template
from typing import NamedTuple

import numpy as np

from jaxode.compiler.cost import MOST_THREAD_BYTES, MOST_THREAD_OPERATIONS
from jaxode.compiler.emit import libm
from jaxode.compiler.emit.function import POINTERS, Writer, write_function, write_pass, write_routine, write_start
from jaxode.compiler.emit.instructions import scalar_type
from jaxode.compiler.emit.text import Module, stored_dtype
from jaxode.compiler.graph.builder import Unsupported
from jaxode.compiler.graph.memory import Input, Memory, Rows, Table, Vector
from jaxode.compiler.graph.nodes import COMPARISONS, Arithmetic, Block, Constant, Node
from jaxode.compiler.graph.operations import (
    Call,
    Fill,
    Invoke,
    Library,
    Load,
    Repeat,
    Routine,
    Store,
    inner_blocks,
    walk,
)
from jaxode.compiler.passes import KernelPlan
from jaxode.compiler.plan.workspace import Workspace, lane_bytes

ENTRY = "jaxode_solve"
BLOCK = 64  # Threads. Small blocks waste least of a processor's registers.
_FITS_IN_REGISTERS = 4000  # Operations in a step, roughly.
_MOST_PARAMETERS = 500  # CUDA passes 4 kB of them.
_OWN_INPUTS = 2
_OWN_OUTPUTS = 2  # The layout and the counter come first; and of the results, the counter and scratch.
_REMEDY = "A smaller model, an explicit method or fewer derivatives at once may fit."


class KernelSource(NamedTuple):
    """A kernel as LLVM's text. It takes the layout, the counter and `inputs`; then the counter, scratch and `outputs`.

    Attributes:
        inputs: The positions of the program's inputs that it reads.
        outputs: Those of the outputs that are not empty.
        scratch: The bytes of scratch that each thread needs.
    """

    text: str
    inputs: list[int]
    outputs: list[int]
    scratch: int


@dataclass
class _Module(Module):
    inputs: set[int] = field(default_factory=set)
    outputs: set[int] = field(default_factory=set)
    scratch: Workspace = field(default_factory=Workspace)


class _Thread(Writer):
    module: _Module
    undefined = "zeroinitializer"  # The optimiser may take an undefined index to be out of range.

    def _arithmetic(self, node: Arithmetic) -> None:
        """Take subnormal numbers as zero, as a CPU does, where they would decide a branch or leave a domain."""
        floats = [arg for arg in node.args if arg.dtype.kind == "f"]
        is_large = any(isinstance(arg, Constant) and not abs(arg.value) < np.finfo(arg.dtype).tiny for arg in floats)
        if node.operator not in (*COMPARISONS, "sqrt", "floor", "ceil") or not floats or is_large:
            super()._arithmetic(node)
        else:
            self.define(node, self.emit(self.spell.arithmetic(node, list(map(self._flushed, node.args)))))

    def _flushed(self, node: Node) -> str:
        kind = scalar_type(node.dtype)
        value = self.value(node)
        info = np.finfo(node.dtype)
        if isinstance(node, Constant):
            return self.spell.constant(node.value * 0)
        size = self.once(self.spell.call(kind, f"llvm.fabs.f{info.bits}", [(kind, value)]))
        is_subnormal = self.once(f"fcmp olt {kind} {size}, {self.spell.constant(info.tiny)}")
        return self.once(f"select i1 {is_subnormal}, {kind} 0.0, {kind} {value}")

    def origin(self, vector: Vector) -> tuple[str, int]:
        """A vector's place in the workspace holds only its address."""
        if vector in self.parameters:
            return super().origin(vector)
        return self.once(f"load ptr, ptr {self.shifted(*super().origin(vector))}"), 0

    def base(self, memory: Memory) -> str:
        if isinstance(memory, Table):
            return self.module.table(memory)
        if isinstance(memory, Vector):
            return self.shifted(*self.origin(memory))
        if isinstance(memory, Input):
            self.module.inputs.add(memory.position)
            return self._parameter("%inputs", _OWN_INPUTS + memory.position)
        assert isinstance(memory, Rows)
        if memory.output is not None:
            self.module.outputs.add(memory.output)
            return self._parameter("%outputs", _OWN_OUTPUTS + memory.output)
        before = self.module.scratch.reserve(memory, lane_bytes(memory))
        return self.shifted(self._parameter("%outputs", 1), self.once(f"mul i64 {self._count('@threads()')}, {before}"))

    def load(self, node: Load) -> str:
        kind = scalar_type(stored_dtype(node.memory))
        address = self._address(node.memory, node.args[0], node.offset)
        return self.from_cell(self.emit(f"load {kind}, ptr {address}"), node.memory)

    def store(self, node: Store) -> None:
        (mask, position, *row) = node.args
        kind = scalar_type(stored_dtype(node.memory))
        with self.if_any(mask):
            for offset, item in enumerate(row):
                address = self._address(node.memory, position, offset)
                self.lines.append(f"store {kind} {self.to_cell(item, node.memory)}, ptr {address}")

    def fill(self, node: Fill) -> None:
        """A float with every bit set is NaN."""
        kind = f"i{8 * stored_dtype(node.memory).itemsize}"
        blank = 0 if node.with_zeros else -1
        before = self.label
        (head, after) = self.fresh_labels(2)
        self.enter(f"br label %{head}", head)
        cell = self.emit(f"phi i64 [0, %{before}], [%{head}.next, %{head}]")
        self.lines.append(f"store {kind} {blank}, ptr {self._cell_of(node.memory, cell)}")
        self.lines.append(f"%{head}.next = add i64 {cell}, 1")
        more = self.emit(f"icmp ult i64 %{head}.next, {node.memory.cells}")
        self.enter(f"br i1 {more}, label %{head}, label %{after}", after)

    def library(self, node: Library) -> str:
        mask, *args = node.args
        self.write(self.slot("result", node.dtype), node.dtype, "0.0")
        with self.if_any(mask):
            if node.name == "fmod":
                value = self.emit(f"call double @modulo(double {self.value(args[0])}, double {self.value(args[1])})")
            else:
                value = self.invoke(libm.routine(node.name), args)
            self.write(self.slot("result", node.dtype), node.dtype, value)
        return self.read(self.slot("result", node.dtype), node.dtype)

    def _parameter(self, table: str, position: int) -> str:
        return self.once(f"load ptr, ptr {self.shifted(table, 8 * position)}")

    def _count(self, call: str) -> str:
        """Call one of the functions of `cuda.ll` that count, and return its result as an i64."""
        return self.once(f"zext i32 {self.once(f'call i32 {call}')} to i64")

    def _address(self, memory: Memory, position: Node, offset: int) -> str:
        wide = self.value(position)
        if position.dtype != np.int64:
            wide = self.once(f"zext {scalar_type(position.dtype)} {wide} to i64")
        return self._cell_of(memory, self.once(f"add i64 {wide}, {offset}"))

    def _cell_of(self, memory: Memory, cell: str) -> str:
        """Return the address of one of this member's cells."""
        if isinstance(memory, Rows) and memory.output is None:
            cell = self._sum(cell, self._count("@threads()"), self._count("@thread()"))
        elif isinstance(memory, Rows):
            cell = self._sum(cell, self._count("@layout(ptr %inputs, i32 0)"), self._count("@member(ptr %work)"))
        elif isinstance(memory, Input) and not memory.is_shared:
            is_batched = self._count(f"@layout(ptr %inputs, i32 {memory.position + 1})")
            cell = self._sum(self._count("@member(ptr %work)"), self._sum(is_batched, memory.cells, 0), cell)
        return self.once(f"getelementptr {scalar_type(stored_dtype(memory))}, ptr {self.base(memory)}, i64 {cell}")

    def _sum(self, count: str, stride: str | int, offset: str | int) -> str:
        return self.once(f"add i64 {self.once(f'mul i64 {count}, {stride}')}, {offset}")


def _vector_bytes(plan: KernelPlan) -> dict[int, int]:
    """Return the size of each place in the workspace that vectors share, by its offset."""
    sizes: dict[int, int] = defaultdict(int)
    for key, offset in plan.workspace.offsets.items():
        if isinstance(key, Vector):
            sizes[offset] = max(sizes[offset], lane_bytes(key))
    return {offset: size for offset, size in sizes.items() if size}


def _inlined(block: Block) -> int:
    """Count the operations of a block, with every call written out."""
    nodes = walk(block)
    calls = Counter(node.function.body for node in nodes if isinstance(node, Call))
    calls.update(node.routine.body for node in nodes if isinstance(node, Invoke))
    return len(nodes) + sum(count * _inlined(body) for body, count in calls.items())


def work_in_step(plan: KernelPlan) -> int:
    """Estimate the operations that a step runs. A loop whose length is not known counts once."""

    def work(block: Block) -> int:
        total = 0
        for node in block.nodes:
            passes = node.stop.offset - node.start.offset if isinstance(node, Repeat) else 1
            called = (
                [node.function.body]
                if isinstance(node, Call)
                else [node.routine.body]
                if isinstance(node, Invoke)
                else []
            )
            total += 1 + max(passes, 1) * sum(map(work, [*inner_blocks(node), *called]))
        return total

    return work(plan.kernel.advance)


def check_fits(plan: KernelPlan) -> None:
    """Raise `Unsupported` if a kernel is too large for a thread."""
    kernel = plan.kernel
    needs = {
        "bytes of memory": (sum(_vector_bytes(plan).values()) + 8 * len(kernel.states), MOST_THREAD_BYTES),
        "operations": (sum(map(_inlined, (kernel.start, kernel.advance, kernel.finish))), MOST_THREAD_OPERATIONS),
    }
    for what, (needed, most) in needs.items():
        if needed > most:
            reason = f"the system is too large for a GPU's thread: it needs {needed:,} {what}"
            raise Unsupported(f"{reason}, and the limit is {most:,}", _REMEDY)


def write_module(plan: KernelPlan) -> KernelSource:
    """Return a kernel whose entry point is `ENTRY`, or raise `Unsupported`."""
    kernel = plan.kernel
    module = _Module(
        lanes=1, workspace=plan.workspace.copy(), kept=plan.kept, fused=plan.fused, largest_spelled=math.inf
    )
    start, advance, finish = (_Thread(module, 1) for _ in range(3))
    write_start(start, kernel)
    advance.names[kernel.advance.mask] = "true"
    advance.lines.append(f"ret i64 {write_pass(advance, kernel)}")
    finish.block(kernel.finish)
    finish.lines.append("ret void")
    headers = {start: "i64 @start", advance: "i64 @advance", finish: "void @finish"}
    functions = [code.finished(f"{header}({POINTERS})") for code, header in headers.items()]
    functions += [write_function(_Thread(module, 1), function) for function in kernel.functions]
    written: set[tuple[Routine, int]] = set()
    while waiting := [key for key in module.routines if key not in written]:  # One may call for another, of `libm`.
        functions += [write_routine(_Thread(module, 1), routine) for routine, _ in waiting]
        written.update(waiting)
    text = "\n".join([*module.declarations.values(), *functions, _write_entry(module, plan)])
    return KernelSource(
        text=text, inputs=sorted(module.inputs), outputs=sorted(module.outputs), scratch=module.scratch.size
    )


def _write_entry(module: _Module, plan: KernelPlan) -> str:
    """Put the parameters in their two tables, and the address of each vector in the workspace."""
    tables = {
        "inputs": [*range(_OWN_INPUTS), *(_OWN_INPUTS + k for k in sorted(module.inputs))],
        "outputs": [*range(_OWN_OUTPUTS), *(_OWN_OUTPUTS + k for k in sorted(module.outputs))],
    }
    parameters = [f"ptr %{table}.{k}" for table, positions in tables.items() for k in positions]
    if len(parameters) > _MOST_PARAMETERS:
        reason = f"it would pass {len(parameters):,} arrays to the GPU, and the limit is {_MOST_PARAMETERS}"
        raise Unsupported(reason, "Gather the scalars of args and of the state in arrays.")
    code = _Thread(module, 1)
    for table, positions in tables.items():
        code.lines.append(f"%{table} = alloca [{positions[-1] + 1} x ptr]")
        for k in positions:
            code.lines.append(f"store ptr %{table}.{k}, ptr {code.shifted(f'%{table}', 8 * k)}")
    code.lines.append(f"%work = alloca [{module.workspace.size} x i8], align 8")
    for offset, size in _vector_bytes(plan).items():
        vector = code.emit(f"alloca [{size} x i8], align 8")
        code.lines.append(f"call void @llvm.memset.p0.i64(ptr align 8 {vector}, i8 0, i64 {size}, i1 false)")
        code.lines.append(f"store ptr {vector}, ptr {code.shifted('%work', offset)}")
    # Unless told that one block at a time will do, ptxas may give a large kernel 32 registers and spill the rest.
    # Told so of a small one, it takes more than it needs.
    is_large = _inlined(plan.kernel.advance) > _FITS_IN_REGISTERS
    return Template(files(__package__).joinpath("cuda.ll").read_text()).substitute(
        name=ENTRY,
        block=BLOCK,
        parameters=", ".join(parameters),
        memory="\n".join(code.lines),
        occupancy='"nvvm.minctasm"="1"' if is_large else "",
    )
