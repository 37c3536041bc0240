"""Write one stage of a kernel as an LLVM function: its blocks, branches and loops."""

from collections.abc import Iterable

from jaxode.backends.kernel.accesses import ACCESSES
from jaxode.backends.kernel.builder import Builder, Workspace
from jaxode.scalar.graph import Block, Node, walk

# A branch over fewer operations than this costs more than it skips.
_SHORTEST_BRANCH = 12


class Function(Builder):
    """A stage under construction, of which only the `live` operations are written."""

    def __init__(self, lanes: int, live: set[Node], workspace: Workspace, declarations: dict[str, str]) -> None:
        super().__init__(lanes, workspace, declarations)
        self.live = live

    def block(self, block: Block) -> None:
        """Add the operations of a block."""
        for node in block.nodes:
            if node not in self.live or node.op == "merge":
                continue
            if node.op in ("branch", "loop"):
                (self._branch if node.op == "branch" else self._loop)(node)
            elif node.op in ACCESSES:
                self.define(node, ACCESSES[node.op](self, node))
            else:
                self.define(node, self.emit(self.spell.arithmetic(node, [self.value(arg) for arg in node.args])))

    def _any(self, node: Node) -> str:
        return self.emit(f"icmp ne i64 {self.bits(node)}, 0")

    def _branch(self, node: Node) -> None:
        merges = [m for m in node.block.nodes if m.op == "merge" and m.args[0] is node and m in self.live]
        inside = [inner for inner in walk(node.attr) if inner in self.live]
        if len(inside) < _SHORTEST_BRANCH and not any(inner.op == "loop" for inner in inside):
            self.block(node.attr)
            self._define_all(merges, [self.value(merge.args[1]) for merge in merges])
            return
        # A merge that shares a slot with the value that it falls back on costs nothing when the branch is skipped.
        in_place = dict.fromkeys(m for m in merges if self.homes.get(m) is self.homes.get(m.args[2], m.args[2]))
        merges = [merge for merge in merges if merge not in in_place]
        taken, after = self.fresh_labels(2)
        skipped = [f"[{self.value(merge.args[2])}, %{self.label}]" for merge in merges]
        self.enter(f"br i1 {self._any(node.args[0])}, label %{taken}, label %{after}", taken)
        self.block(node.attr)
        computed = [f"[{self.value(merge.args[1])}, %{self.label}]" for merge in merges]
        unwritten = [merge for merge in in_place if self.homes.get(merge.args[1]) is not self.homes[merge]]
        self._define_all(unwritten, [self.value(merge.args[1]) for merge in unwritten])
        self.enter(f"br label %{after}", after)
        sources = zip(merges, skipped, computed, strict=True)
        self._define_all(merges, [self.emit(f"phi {self.spell.type(m.dtype)} {a}, {b}") for m, a, b in sources])

    def _define_all(self, nodes: Iterable[Node], operands: list[str]) -> None:
        for node, operand in zip(nodes, operands, strict=True):
            self.define(node, operand)

    def _loop(self, node: Node) -> None:
        test, body, carries = node.attr
        carries = [carry for carry in carries if carry in self.live]
        head, inside, after = self.fresh_labels(3)
        entries = [f"[{self.value(carry.args[0])}, %{self.label}]" for carry in carries]
        condition, before = node.args[0], self.label
        self.enter(f"br label %{head}", head)
        first = len(self.lines)
        for carry, entry in zip(carries, entries, strict=True):
            self.names[carry] = self.emit(f"phi {self.spell.type(carry.dtype)} {entry}")
        if condition.op == "counter":
            self.names[condition] = self.emit(f"phi i64 [0, %{before}]")
            again = self.emit(f"icmp ult i64 {self.names[condition]}, {condition.attr}")
        else:
            self.block(test)
            again = self._any(condition)
        self.enter(f"br i1 {again}, label %{inside}, label %{after}", inside)
        self.block(body)
        followers = [self.value(carry.args[1]) for carry in carries]
        if condition.op == "counter":
            followers.append(self.emit(f"add nuw i64 {self.names[condition]}, 1"))
        for line, following in enumerate(followers, first):
            self.lines[line] += f", [{following}, %{self.label}]"
        self.enter(f"br label %{head}", after)
