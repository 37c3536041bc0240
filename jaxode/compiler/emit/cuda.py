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
from jaxode.compiler.emit.text import POINTER_BYTES, Module, stored_dtype
from jaxode.compiler.graph.builder import Unsupported
from jaxode.compiler.graph.memory import Input, Memory, Rows, Table, Vector
from jaxode.compiler.graph.nodes import COMPARISONS, Arithmetic, Block, Constant, Node
from jaxode.compiler.graph.operations import (
    Call,
    Fill,
    Invoke,
    Kernel,
    Library,
    Load,
    Repeat,
    Routine,
    Store,
    inner_blocks,
    walk,
)
from jaxode.compiler.passes import KernelPlan
from jaxode.compiler.plan.workspace import SLOT_BYTES, Workspace, lane_bytes

ENTRY = "jaxode_solve"
BLOCK = 64  # Threads. Small blocks waste least of a processor's registers.
_FITS_IN_REGISTERS = 4000  # Operations in a step, roughly.
_MOST_PARAMETERS = 500  # CUDA passes 4 kB of them.
_OWN_INPUTS = 2  # Before the program's inputs come the layout, and the counter of members that have been taken.
_OWN_OUTPUTS = 2  # Before the program's outputs come that counter again, and the scratch.
_SCRATCH_OUTPUT = 1
# The operators at which a subnormal number would decide a branch, or leave a domain.
_SENSITIVE_TO_SUBNORMALS = (*COMPARISONS, "sqrt", "floor", "ceil")
_REMEDY = "A smaller model, an explicit method or fewer derivatives at once may fit."


class KernelSource(NamedTuple):
    """A kernel as LLVM's text. It takes the layout, the counter and `inputs`; then the counter, scratch and `outputs`.

    Attributes:
        text: The module.
        inputs: The positions of the program's inputs that it reads.
        outputs: The positions of the program's outputs that are not empty.
        scratch: The bytes of scratch that each thread needs.
    """

    text: str
    inputs: list[int]
    outputs: list[int]
    scratch: int


def _is_normal_constant(node: Node) -> bool:
    """Tell whether a float is a constant that is neither zero nor subnormal. Infinity and NaN count as normal."""
    return isinstance(node, Constant) and not abs(node.value) < np.finfo(node.dtype).tiny


@dataclass
class _Module(Module):
    """A module that also notes which of the device's memory the kernel uses.

    Attributes:
        inputs: The positions of the program's inputs that have been read.
        outputs: The positions of the program's outputs that have been used.
        scratch: The layout of one thread's scratch rows.
    """

    inputs: set[int] = field(default_factory=set)
    outputs: set[int] = field(default_factory=set)
    scratch: Workspace = field(default_factory=Workspace)


class _Thread(Writer):
    """Writes a function for one thread of a GPU, on scalars."""

    module: _Module
    undefined = "zeroinitializer"  # The optimiser may take an undefined index to be out of range.

    def _arithmetic(self, node: Arithmetic) -> None:
        """Take subnormal numbers as zero, as a CPU does, where they would decide a branch or leave a domain."""
        floats = [arg for arg in node.args if arg.dtype.kind == "f"]
        # Compared with a normal constant, a subnormal number behaves as zero does anyway.
        if node.operator in _SENSITIVE_TO_SUBNORMALS and floats and not any(map(_is_normal_constant, floats)):
            operands = [self._flushed(arg) for arg in node.args]
            self.define(node, self.emit(self.spell.arithmetic(node, operands)))
        else:
            super()._arithmetic(node)

    def _flushed(self, node: Node) -> str:
        """Return the operand for a float, with zero in place of a subnormal. A constant must be zero or subnormal."""
        kind = scalar_type(node.dtype)
        value = self.value(node)
        info = np.finfo(node.dtype)
        if isinstance(node, Constant):
            return self.spell.constant(node.value * 0)
        size = self.once(self.spell.call(kind, f"llvm.fabs.f{info.bits}", [(kind, value)]))
        is_subnormal = self.once(f"fcmp olt {kind} {size}, {self.spell.constant(info.tiny)}")
        return self.once(f"select i1 {is_subnormal}, {kind} 0.0, {kind} {value}")

    def origin(self, vector: Vector) -> tuple[str, int]:
        """Return where a vector begins. Its place in the workspace holds only its address."""
        if vector in self.parameters:
            return super().origin(vector)
        place = self.shifted(*super().origin(vector))
        return self.once(f"load ptr, ptr {place}"), 0

    def base(self, memory: Memory) -> str:
        """Return where a memory begins, and note in the module that the kernel uses it."""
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
        offset_per_thread = self.module.scratch.reserve(memory, lane_bytes(memory))
        scratch = self._parameter("%outputs", _SCRATCH_OUTPUT)
        threads = self._count("@threads()")
        return self.shifted(scratch, self.once(f"mul i64 {threads}, {offset_per_thread}"))

    def load(self, node: Load) -> str:
        """Read one of this member's cells."""
        kind = scalar_type(stored_dtype(node.memory))
        address = self._address(node.memory, node.args[0], node.offset)
        return self.from_cell(self.emit(f"load {kind}, ptr {address}"), node.memory)

    def store(self, node: Store) -> None:
        """Write a row of this member's cells, if the mask holds."""
        mask, position, *row = node.args
        kind = scalar_type(stored_dtype(node.memory))
        with self.if_any(mask):
            for offset, item in enumerate(row):
                address = self._address(node.memory, position, offset)
                self.lines.append(f"store {kind} {self.to_cell(item, node.memory)}, ptr {address}")

    def fill(self, node: Fill) -> None:
        """Blank a member's output, in a loop over its cells. A float with every bit set is NaN."""
        kind = f"i{8 * stored_dtype(node.memory).itemsize}"
        blank = 0 if node.with_zeros else -1
        before = self.label
        head, after = self.fresh_labels(2)
        self.enter(f"br label %{head}", head)
        cell = self.emit(f"phi i64 [0, %{before}], [%{head}.next, %{head}]")
        self.lines.append(f"store {kind} {blank}, ptr {self._cell_of(node.memory, cell)}")
        self.lines.append(f"%{head}.next = add i64 {cell}, 1")
        more = self.emit(f"icmp ult i64 %{head}.next, {node.memory.cells}")
        self.enter(f"br i1 {more}, label %{head}, label %{after}", after)

    def library(self, node: Library) -> str:
        """Call the stand-in for a function of the C library if the mask holds, and otherwise give 0."""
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
        """Return the pointer to one of the kernel's arrays, from the table "%inputs" or "%outputs"."""
        return self.once(f"load ptr, ptr {self.shifted(table, POINTER_BYTES * position)}")

    def _count(self, call: str) -> str:
        """Call one of the functions of `cuda.ll` that count, and return its result as an i64."""
        result = self.once(f"call i32 {call}")
        return self.once(f"zext i32 {result} to i64")

    def _address(self, memory: Memory, position: Node, offset: int) -> str:
        """Return the address of this member's cell `position + offset`."""
        wide = self.value(position)
        if position.dtype != np.int64:
            wide = self.once(f"zext {scalar_type(position.dtype)} {wide} to i64")
        return self._cell_of(memory, self.once(f"add i64 {wide}, {offset}"))

    def _cell_of(self, memory: Memory, cell: str) -> str:
        """Return the address of one of this member's cells, given the cell's number as an i64."""
        element = cell
        if isinstance(memory, Rows) and memory.output is None:  # Scratch has the shape (cells, threads).
            threads = self._count("@threads()")
            thread = self._count("@thread()")
            element = self._multiply_add(cell, threads, thread)
        elif isinstance(memory, Rows):  # An output has the shape (cells, members).
            members = self._count("@layout(ptr %inputs, i32 0)")
            member = self._count("@member(ptr %work)")
            element = self._multiply_add(cell, members, member)
        elif isinstance(memory, Input) and not memory.is_shared:  # An input has the shape (members, cells) or (cells,).
            is_batched = self._count(f"@layout(ptr %inputs, i32 {memory.position + 1})")
            member = self._count("@member(ptr %work)")
            stride = self._multiply_add(is_batched, memory.cells, 0)
            element = self._multiply_add(member, stride, cell)
        return self.once(f"getelementptr {scalar_type(stored_dtype(memory))}, ptr {self.base(memory)}, i64 {element}")

    def _multiply_add(self, count: str, stride: str | int, offset: str | int) -> str:
        """Return `count * stride + offset`, as an i64."""
        product = self.once(f"mul i64 {count}, {stride}")
        return self.once(f"add i64 {product}, {offset}")


def _vector_bytes(plan: KernelPlan) -> dict[int, int]:
    """Return the size of each place in the workspace that vectors share, by its offset."""
    sizes: dict[int, int] = defaultdict(int)
    for key, offset in plan.workspace.offsets.items():
        if isinstance(key, Vector):
            sizes[offset] = max(sizes[offset], lane_bytes(key))
    return {offset: size for offset, size in sizes.items() if size}


def _inlined_length(block: Block) -> int:
    """Count the operations of a block, with every call inlined."""
    nodes = walk(block)
    calls = Counter(node.function.body for node in nodes if isinstance(node, Call))
    calls.update(node.routine.body for node in nodes if isinstance(node, Invoke))
    return len(nodes) + sum(count * _inlined_length(body) for body, count in calls.items())


def work_in_step(plan: KernelPlan) -> int:
    """Estimate the operations that a step runs. A loop whose length is not known counts once."""
    return _work_in(plan.kernel.advance)


def _work_in(block: Block) -> int:
    """Estimate the operations that a block runs, with those of its loops and of all that it calls."""
    total = 0
    for node in block.nodes:
        bodies = list(inner_blocks(node))
        if isinstance(node, Call):
            bodies.append(node.function.body)
        elif isinstance(node, Invoke):
            bodies.append(node.routine.body)
        passes = max(node.stop.offset - node.start.offset, 1) if isinstance(node, Repeat) else 1
        total += 1 + passes * sum(map(_work_in, bodies))
    return total


def check_fits(plan: KernelPlan) -> None:
    """Raise `Unsupported` if a kernel is too large for a thread."""
    kernel = plan.kernel
    memory = sum(_vector_bytes(plan).values()) + SLOT_BYTES * len(kernel.states)
    operations = sum(map(_inlined_length, (kernel.start, kernel.advance, kernel.finish)))
    needs = {"bytes of memory": (memory, MOST_THREAD_BYTES), "operations": (operations, MOST_THREAD_OPERATIONS)}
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
    functions = _write_stages(module, kernel)
    functions += [write_function(_Thread(module, lanes=1), function) for function in kernel.functions]
    written: set[tuple[Routine, int]] = set()
    while waiting := [key for key in module.routines if key not in written]:  # A routine may call one of `libm`.
        functions += [write_routine(_Thread(module, lanes=1), routine) for routine, _ in waiting]
        written.update(waiting)
    text = "\n".join([*module.declarations.values(), *functions, _write_entry(module, plan)])
    return KernelSource(
        text=text, inputs=sorted(module.inputs), outputs=sorted(module.outputs), scratch=module.scratch.size
    )


def _write_stages(module: _Module, kernel: Kernel) -> list[str]:
    """Define `@start`, `@advance` and `@finish`. The first two return whether the member has a step to take."""
    start = _Thread(module, lanes=1)
    write_start(start, kernel)

    advance = _Thread(module, lanes=1)
    advance.names[kernel.advance.mask] = "true"  # An idle thread does not call it.
    continues = write_pass(advance, kernel)
    advance.lines.append(f"ret i64 {continues}")

    finish = _Thread(module, lanes=1)
    finish.block(kernel.finish)
    finish.lines.append("ret void")
    return [
        start.finished(f"i64 @start({POINTERS})"),
        advance.finished(f"i64 @advance({POINTERS})"),
        finish.finished(f"void @finish({POINTERS})"),
    ]


def _write_entry(module: _Module, plan: KernelPlan) -> str:
    """Return the text of `cuda.ll`, with the entry point completed for one kernel.

    The entry point puts its parameters in the tables `%inputs` and `%outputs`. It allocates each vector by itself, and
    puts the vector's address in the workspace.
    """
    tables = {
        "inputs": [*range(_OWN_INPUTS), *(_OWN_INPUTS + k for k in sorted(module.inputs))],
        "outputs": [*range(_OWN_OUTPUTS), *(_OWN_OUTPUTS + k for k in sorted(module.outputs))],
    }
    parameters = [f"ptr %{table}.{k}" for table, positions in tables.items() for k in positions]
    if len(parameters) > _MOST_PARAMETERS:
        reason = f"it would pass {len(parameters):,} arrays to the GPU, and the limit is {_MOST_PARAMETERS}"
        raise Unsupported(reason, "Gather the scalars of args and of the state in arrays.")
    code = _Thread(module, lanes=1)
    for table, positions in tables.items():
        code.lines.append(f"%{table} = alloca [{positions[-1] + 1} x ptr]")
        for k in positions:
            entry = code.shifted(f"%{table}", POINTER_BYTES * k)
            code.lines.append(f"store ptr %{table}.{k}, ptr {entry}")
    code.lines.append(f"%work = alloca [{module.workspace.size} x i8], align 8")
    for offset, size in _vector_bytes(plan).items():
        vector = code.emit(f"alloca [{size} x i8], align 8")
        code.lines.append(f"call void @llvm.memset.p0.i64(ptr align 8 {vector}, i8 0, i64 {size}, i1 false)")
        code.lines.append(f"store ptr {vector}, ptr {code.shifted('%work', offset)}")
    # Unless told that one block at a time will do, ptxas may give a large kernel 32 registers and spill the rest.
    # Told so of a small one, it takes more than it needs.
    is_large = _inlined_length(plan.kernel.advance) > _FITS_IN_REGISTERS
    return Template(files(__package__).joinpath("cuda.ll").read_text()).substitute(
        name=ENTRY,
        block=BLOCK,
        parameters=", ".join(parameters),
        memory="\n".join(code.lines),
        occupancy='"nvvm.minctasm"="1"' if is_large else "",
    )
