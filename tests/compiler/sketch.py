"""Build small kernels by hand, without tracing anything, so that one pass can be tested at a time."""

from types import SimpleNamespace
from unittest.mock import patch

import jax
import numpy as np

from jaxode.backends import native
from jaxode.compiler import passes
from jaxode.compiler.emit.cpu import write_module
from jaxode.compiler.graph.builder import Graph
from jaxode.compiler.graph.memory import Input, Rows, Vector
from jaxode.compiler.graph.nodes import BOOL, INDEX, NOTHING, Block
from jaxode.compiler.graph.operations import Branch, Call, Carry, Function, Given, Index, Kernel, Merge, Place

FLOAT = np.dtype(float)
LANES = 4


def vector(length, **options):
    return Vector(shape=(length,), dtype=FLOAT, **options)


class Sketch:
    """A kernel whose main loop makes one pass. Operations on its states go into that pass.

    Attributes:
        x: The states. They start from input 0, which differs by member.
    """

    def __init__(self, states):
        self.graph = graph = Graph(most=10**6)
        self.zero = graph.constant(0, INDEX)
        self.inputs = 0
        outside = Block(graph=graph)
        self.x = [Carry(block=outside, dtype=FLOAT, args=(node,)) for node in self.input(states)]
        self.advance = graph.current = Block(graph=graph, depth=1)
        self.advance.mask = Given(block=outside, dtype=BOOL, args=())

    def input(self, length, is_shared=False):
        """Add an input, and return its cells."""
        memory = Input(shape=(length,), dtype=FLOAT, position=self.inputs, is_shared=is_shared)
        self.inputs += 1
        return [self.graph.load(memory, self.zero, offset) for offset in range(length)]

    def put(self, memory, values):
        for cell, value in enumerate(values):
            self.graph.put(memory, Index(cell), value)

    def get(self, memory):
        return [self.graph.get(memory, Index(cell)) for cell in range(memory.size)]

    def call(self, f, values):
        """Return `f(values)`, for a function from list to list, by writing it as a `Function` and calling that."""
        graph = self.graph
        argument = vector(len(values), is_argument=True)
        with graph.block(mask=None) as body:
            computed = f(self.get(argument))
            result = vector(len(computed))
            self.put(result, computed)
        function = Function(name=f"f{graph.count}", body=body, parameters=[argument, result])
        given = vector(argument.size)
        returned = vector(result.size)
        self.put(given, values)
        places = [Place(given), Place(returned)]
        graph.add(
            Call(block=graph.current, dtype=NOTHING, args=(graph.current.mask,), function=function, places=places)
        )
        return self.get(returned)

    def branch(self, condition, compute, otherwise, is_rare=False):
        """Return the merge of a branch that gives `compute()` if any lane takes it, and else `otherwise`."""
        graph = self.graph
        outer = graph.current
        with graph.block(outer.mask & condition) as body:
            inside = compute()
        branch = graph.add(Branch(block=outer, dtype=NOTHING, args=(body.mask,), body=body, is_rare=is_rare))
        return graph.add(Merge(block=outer, dtype=FLOAT, args=(branch, inside, otherwise)))

    def kernel(self, following, outputs=None):
        """Give the states their next values, and return the kernel. Its result is `outputs`, or else every state."""
        graph = self.graph
        for state, node in zip(self.x, following, strict=True):
            state.args += (node,)
        self.advance.is_open = False
        graph.current = graph.root
        outputs = self.x if outputs is None else outputs
        true = graph.root.mask
        with graph.block(true) as finish:
            graph.store(Rows(shape=(len(outputs),), dtype=FLOAT, output=0), self.zero, outputs, enabled=true)
        return Kernel(
            start=graph.root,
            advance=self.advance,
            finish=finish,
            states=list(self.x),
            begins=true,
            continues=~true,
            had_phases=~true,
        )


def plan_of(kernel):
    """Run all the passes on a kernel, each followed by the checker."""
    with patch.object(passes, "build_kernel", lambda stages, shared: kernel):
        return passes.make_plan(SimpleNamespace(registers=None))


def run(kernel, x, *others):
    """Plan, compile and run a kernel that returns every state. An input has a row for each member, unless shared."""
    text, tables = write_module(plan_of(kernel), LANES)
    name = native.register(native.compile_text(text, tables, is_optimised=False))
    operands = [x, *others]
    layout = np.array([len(x), *(operand.ndim == 2 for operand in operands)], np.int32)
    (result,) = native.call(name, layout, operands, [jax.ShapeDtypeStruct(x.shape[1:], FLOAT)])
    return np.asarray(result)
