"""A kernel as text, for people to read."""

from collections.abc import Iterator

from jaxode.compiler.graph.memory import Memory
from jaxode.compiler.graph.nodes import NOTHING, Arithmetic, Block, Constant, Node, own_fields
from jaxode.compiler.graph.operations import Function, Index, Kernel, Loop, Place, Routine, inner_blocks


class _Printer:
    """Names values and memories in the order in which they are met."""

    def __init__(self) -> None:
        self.values: dict[Node, str] = {}
        self.memories: dict[Memory, str] = {}

    def name(self, item: object) -> str:
        """Return the text for an argument or a field of an operation."""
        if isinstance(item, Constant):
            return str(item.value)
        if isinstance(item, Node):
            return self.values.setdefault(item, f"%{len(self.values)}")
        if isinstance(item, Memory):
            return self.memories.setdefault(item, f"{type(item).__name__.lower()}{len(self.memories)}")
        if isinstance(item, Index):
            return " + ".join([*(f"{stride} * {self.name(node)}" for node, stride in item.terms), str(item.offset)])
        if isinstance(item, Place):
            return f"{self.name(item.memory)}[{item.offset}:]"
        if isinstance(item, list | tuple):
            return f"({', '.join(map(self.name, item))})"
        return item.name if isinstance(item, Function | Routine) else str(item)

    def line(self, node: Node) -> str:
        """Return the text for one operation, such as `%2: float64 = add(%0, %1)`."""
        result = "" if node.dtype == NOTHING else f"{self.name(node)}: {node.dtype} = "
        if isinstance(node, Arithmetic):
            return f"{result}{node.operator}{self.name(node.args)}"
        own = own_fields(node)
        shown = "".join(f" {name}={self.name(value)}" for name, value in own.items() if not isinstance(value, Block))
        return f"{result}{type(node).__name__.lower()}{self.name(node.args)}{shown}"

    def lines(self, nodes: list[Node], indent: str) -> Iterator[str]:
        """Yield a line for each operation, with the contents of branches and loops indented further."""
        for node in nodes:
            yield indent + self.line(node)
            for inner in inner_blocks(node):
                yield from self.lines(inner.nodes, indent + "  ")
            if isinstance(node, Loop):
                yield from self.lines(list(node.carries), indent + "  ")


def show(kernel: Kernel) -> str:
    """Return a kernel with one operation to a line."""
    printer = _Printer()
    lines = []
    called: list[Function | Routine] = [*kernel.functions, *kernel.routines]
    sections = {
        "start": kernel.start.nodes,
        "advance": [*kernel.advance.nodes, *kernel.states],
        "finish": kernel.finish.nodes,
    }
    for title, nodes in sections.items():
        lines += [f"{title}:", *printer.lines(nodes, "  ")]
    for function in called:
        lines += [f"{function.name}{printer.name(function.parameters)}:", *printer.lines(function.body.nodes, "  ")]
    return "\n".join(lines)
