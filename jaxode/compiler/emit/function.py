"""Write a block as an LLVM function: its operations, branches, loops and calls."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

from jaxode.compiler.emit.instructions import scalar_type, suffix
from jaxode.compiler.emit.text import Text, stored_dtype
from jaxode.compiler.graph.memory import Memory
from jaxode.compiler.graph.nodes import BOOL, Arithmetic, Block, Node
from jaxode.compiler.graph.operations import (
    Branch,
    Call,
    Fill,
    Function,
    Get,
    Invoke,
    Kernel,
    Library,
    Load,
    Lookup,
    Loop,
    Merge,
    Put,
    Repeat,
    Routine,
    Store,
    While,
    walk,
)

# The first parameters of every function: the tables of the operands and of the results, and the workspace.
POINTERS = "ptr %inputs, ptr %outputs, ptr %work"
_SHORTEST_BRANCH = 12  # A branch over fewer operations than this costs more than it skips.


class Writer(Text, ABC):
    """Adds the operations of blocks to one function. A target says where each member's memory lies."""

    @abstractmethod
    def base(self, memory: Memory) -> str:
        """Return where a memory begins."""

    @abstractmethod
    def load(self, node: Load) -> str:
        """Read a cell in each lane."""

    @abstractmethod
    def store(self, node: Store) -> None:
        """Write a row in each lane of a mask."""

    @abstractmethod
    def fill(self, node: Fill) -> None:
        """Blank a member's output."""

    @abstractmethod
    def library(self, node: Library) -> str:
        """Evaluate a function of the C library in each lane of a mask."""

    def finished(self, header: str) -> str:
        """Return the definition of the function. `header` gives its result's type, its name and its parameters."""
        return f"define internal {header} #0 {{\nentry:\n" + "\n".join(self.lines) + "\n}"

    def block(self, block: Block) -> None:
        """Add the operations of a block."""
        merges: dict[Node, list[Merge]] = {}
        for node in block.nodes:
            if isinstance(node, Merge):
                merges.setdefault(node.branch, []).append(node)
        for node in block.nodes:
            if isinstance(node, Arithmetic):
                self._arithmetic(node)
            elif isinstance(node, Branch):
                self._branch(node, merges.get(node, []))
            else:
                self._operation(node)

    def _arithmetic(self, node: Arithmetic) -> None:
        """Add an operator. A fused product is put off until the sum that reads it."""
        if node in self.module.fused:
            self.factors[node] = [self.value(arg) for arg in node.args]
        elif node.args[0] in self.factors or node.args[-1] in self.factors:
            self.define(node, self._fused_sum(node))
        else:
            operands = [self.value(arg) for arg in node.args]
            self.define(node, self.emit(self.spell.arithmetic(node, operands)))

    def _fused_sum(self, node: Arithmetic) -> str:
        """Add a sum or a difference of which one term is a fused product, in the form a * b + c."""
        kind = self.spell.type(node.dtype)
        has_product_first = node.args[0] in self.factors
        product, term = node.args if has_product_first else node.args[::-1]
        a, b = self.factors.pop(product)
        c = self.value(term)
        if node.operator == "sub" and has_product_first:
            c = self.emit(f"fneg {kind} {c}")
        elif node.operator == "sub":
            a = self.emit(f"fneg {kind} {a}")
        name = f"llvm.fmuladd.{suffix(node.dtype, self.lanes)}"
        return self.emit(self.spell.call(kind, name, [(kind, a), (kind, b), (kind, c)]))

    def _operation(self, node: Node) -> None:
        """Add an operation that is neither arithmetic nor a branch.

        A merge is written with its branch, and a stable `Get` where it is used, so those add nothing here.
        """
        match node:
            case Get() if not node.is_stable or node in self.homes:
                self.define(node, self.read(self.cell(node.memory, node.index), node.dtype))
            case Put():
                self.write(self.cell(node.memory, node.index), node.args[0].dtype, self.value(node.args[0]))
            case Lookup():
                self.uniform[node] = self._lookup(node)
            case Load():
                self.define(node, self.load(node))
            case Store():
                self.store(node)
            case Fill():
                self.fill(node)
            case Library():
                self.define(node, self.library(node))
            case Invoke():
                self.define(node, self.invoke(node.routine, node.args))
            case Call():
                self._call(node)
            case Loop():
                self._loop(node)

    def _lookup(self, node: Lookup) -> str:
        """Read a cell that all lanes share, as a scalar."""
        dtype = stored_dtype(node.memory)
        address = self.indexed(self.base(node.memory), node.index * dtype.itemsize)
        loaded = self.emit(f"load {scalar_type(dtype)}, ptr {address}, !invariant.load !{{}}")
        return self.emit(f"icmp ne i8 {loaded}, 0") if node.dtype == BOOL else loaded

    def invoke(self, routine: Routine, args: Iterable[Node]) -> str:
        """Call a routine, which the module will then define."""
        routines = self.module.routines
        name = routines.setdefault((routine, self.lanes), f"@{routine.name}.{len(routines)}")
        arguments = "".join(f", {self.spell.type(arg.dtype)} {self.value(arg)}" for arg in args)
        return self.emit(f"call {self.spell.type(routine.result.dtype)} {name}(ptr %work{arguments})")

    def _call(self, node: Call) -> None:
        """Add a call to a function.

        A function always works on all lanes. If it is called for one, the other lanes of its results hold rubbish.
        """
        mask = self.bits(node.args[0])
        if self.is_one_of_many:
            mask = self.emit(f"shl i64 {mask}, %lane")
        pointers = ""
        for vector, cells in node.places:
            pointer, offset = self.origin(vector)
            address = self.shifted(pointer, offset + cells * self.cell_bytes(vector))
            pointers += f", ptr {address}"
        self.lines.append(f"call void @{node.function.name}({POINTERS}, i64 {mask}{pointers})")

    def _branch(self, node: Branch, merges: list[Merge]) -> None:
        """Add a branch and its merges. A short body is run without any test, since its effects are masked anyway."""
        inside = walk(node.body)
        if len(inside) < _SHORTEST_BRANCH and not any(isinstance(inner, Loop | Call) for inner in inside):
            self.block(node.body)
            self._define_all(merges, [self.value(merge.inside) for merge in merges])
            return
        # A merge that shares a slot with the value that it falls back on costs nothing when the branch is skipped.
        # Each of the others is a phi, which picks a value by the basic block that control came from.
        in_place: list[Merge] = []
        by_phi: list[Merge] = []
        for merge in merges:
            shares_slot = self.homes.get(merge) is self.home_of(merge.otherwise)
            (in_place if shares_slot else by_phi).append(merge)

        taken, after = self.fresh_labels(2)
        if_skipped = [f"[{self.value(merge.otherwise)}, %{self.label}]" for merge in by_phi]
        self.enter(f"br i1 {self.any(node.args[0])}, label %{taken}, label %{after}", taken)

        self.block(node.body)
        if_taken = [f"[{self.value(merge.inside)}, %{self.label}]" for merge in by_phi]
        not_yet_stored = [merge for merge in in_place if self.homes.get(merge.inside) is not self.homes[merge]]
        self._define_all(not_yet_stored, [self.value(merge.inside) for merge in not_yet_stored])
        self.enter(f"br label %{after}", after)

        phis = [
            self.emit(f"phi {self.spell.type(merge.dtype)} {skipped}, {computed}")
            for merge, skipped, computed in zip(by_phi, if_skipped, if_taken, strict=True)
        ]
        self._define_all(by_phi, phis)

    def _define_all(self, nodes: Iterable[Node], operands: list[str]) -> None:
        for node, operand in zip(nodes, operands, strict=True):
            self.define(node, operand)

    def _loop(self, node: Loop) -> None:
        """Add a loop, as a head that tests whether to go on, and a body that jumps back to the head.

        The head begins with a phi for each carry, and then one for the counter of a `Repeat`.
        """
        head, inside, after = self.fresh_labels(3)
        initial = [(self.spell.type(carry.dtype), self.value(carry.initial)) for carry in node.carries]
        if isinstance(node, Repeat):
            initial.append(("i64", self.position(node.start)))
            stop = self.position(node.stop)
        before = self.label
        self.enter(f"br label %{head}", head)

        line_of_first_phi = len(self.lines)
        phis = [self.emit(f"phi {kind} [{operand}, %{before}]") for kind, operand in initial]
        carried = phis[: len(node.carries)]
        self.names.update(zip(node.carries, carried, strict=True))
        if isinstance(node, Repeat):
            counter = self.uniform[node.counter] = phis[-1]
            goes_on = self.emit(f"icmp slt i64 {counter}, {stop}")
        else:
            assert isinstance(node, While)
            self.block(node.test)
            goes_on = self.any(node.args[0])
        self.enter(f"br i1 {goes_on}, label %{inside}, label %{after}", inside)

        self.block(node.body)
        following = [self.value(carry.following) for carry in node.carries]
        if isinstance(node, Repeat):
            following.append(self.emit(f"add nsw i64 {counter}, 1"))
        for line, operand in enumerate(following, line_of_first_phi):  # Only now can the phis be completed.
            self.lines[line] += f", [{operand}, %{self.label}]"
        self.enter(f"br label %{head}", after)
        self._define_all(node.carries, carried)


def write_start(code: Writer, kernel: Kernel) -> None:
    """Add the code that sets a member's first state. That code returns whether the member has any step to take."""
    code.block(kernel.start)
    for state in kernel.states:
        code.keep(state, code.value(state.initial))
    code.lines.append(f"ret i64 {code.bits(kernel.begins)}")


def write_pass(code: Writer, kernel: Kernel) -> str:
    """Add one pass of the main loop, and return the bits of the lanes that need another."""
    code.block(kernel.advance)
    continues = code.bits(kernel.continues)
    # Read every new value before any old one is overwritten.
    to_copy = [state for state in kernel.states if code.home_of(state.following) is not state]
    operands = [code.value(state.following) for state in to_copy]
    for state, operand in zip(to_copy, operands, strict=True):
        code.keep(state, operand)
    return continues


def write_function(code: Writer, function: Function) -> str:
    """Return the definition of a function."""
    code.parameters = {vector: f"%p{k}" for k, vector in enumerate(function.parameters)}
    code.take_mask(function.body.mask, "%mask")
    code.block(function.body)
    code.lines.append("ret void")
    pointers = "".join(f", ptr {pointer}" for pointer in code.parameters.values())
    return code.finished(f"void @{function.name}({POINTERS}, i64 %mask{pointers})")


def write_routine(code: Writer, routine: Routine) -> str:
    """Return the definition of a routine."""
    code.names = {node: f"%a{k}" for k, node in enumerate(routine.parameters)}
    parameters = "".join(f", {code.spell.type(node.dtype)} {name}" for node, name in code.names.items())
    code.block(routine.body)
    kind = code.spell.type(routine.result.dtype)
    code.lines.append(f"ret {kind} {code.value(routine.result)}")
    name = code.module.routines[routine, code.lanes]
    return code.finished(f"{kind} {name}(ptr %work{parameters})")
