"""A graph as it is being traced, with the form that its code now takes."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple, Protocol

from jaxode.compiler.cost import MOST_OPERATIONS, Form
from jaxode.compiler.graph.builder import Graph
from jaxode.compiler.graph.memory import Input, Memory, Vector
from jaxode.compiler.graph.nodes import Block, Node

if TYPE_CHECKING:
    from jaxode.compiler.graph.operations import Place
    from jaxode.compiler.trace.calls import Callee
    from jaxode.compiler.trace.rolled.views import Source


class Sized(Protocol):
    """An array in any of its forms, or its abstract value."""

    @property
    def size(self) -> int:
        """The number of elements."""


class Packed(NamedTuple):
    """Where some scalars lie in memory, for as long as `block` is open."""

    place: Place
    block: Block


class Trace(Graph):
    """A graph, and what tracing remembers about it.

    Attributes:
        form: The form of the function that is being traced.
        sources: What long arrays are made of.
        numbers: The position of each in that list.
        rare: The conditions that seldom hold.
        spilled: Memory that holds scalars which no loop changes, so that they can be indexed.
        copies: For each input that loops read, its copy with the lanes side by side.
        packed: Scalars that have been passed to a function, or returned by one; and by their codes, scattered views.
        callees: The functions that have been written.
        makes_calls: Whether any function may be called, rather than written where it is used.
    """

    def __init__(self, form: Form, makes_calls: bool = True) -> None:
        super().__init__(MOST_OPERATIONS)
        self.form = form
        self.makes_calls = makes_calls
        self.sources: list[Source] = []
        self.numbers: dict[Source, int] = {}
        self.rare: set[Node] = set()
        self.spilled: dict[Hashable, Memory] = {}
        self.copies: dict[Input, Vector] = {}
        self.packed: dict[tuple[Node, ...] | bytes, Packed] = {}
        self.callees: dict[Hashable, Callee] = {}
        self.is_hoisting = False

    def is_long(self, array: Sized) -> bool:
        """Tell whether an array is too long to be held as separate scalars."""
        return array.size > self.form.longest

    def forget(self) -> None:
        """Let go of the views, which take far more memory than the graph, and do not outlive the tracing."""
        self.sources.clear()
        self.numbers.clear()
        self.packed.clear()

    @contextmanager
    def shaped(self, form: Form) -> Iterator[None]:
        """Build code in another form."""
        outer = self.form
        self.form = form
        try:
            yield
        finally:
            self.form = outer

    @contextmanager
    def hoisted(self) -> Iterator[None]:
        """Build loops that depend on the inputs alone. They run once for each member, and what they write is fixed."""
        outer = self.is_hoisting
        self.is_hoisting = True
        try:
            with self.at_root():
                yield
        finally:
            self.is_hoisting = outer
