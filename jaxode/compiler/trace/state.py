"""A graph as it is being traced, with the form that its code now takes."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol

import numpy as np

from jaxode.compiler.cost import MOST_OPERATIONS, Form
from jaxode.compiler.graph.memory import Memory, Vector
from jaxode.compiler.graph.nodes import Block, Node
from jaxode.compiler.graph.operations import Function, Place
from jaxode.compiler.trace.looped.views import ViewGraph


class Sized(Protocol):
    """An array in any of its forms, or its abstract value."""

    @property
    def size(self) -> int:
        """The number of elements."""


class Packed(NamedTuple):
    """An array that has been laid out in memory, in order and with no gaps.

    Attributes:
        place: Where the array begins.
        block: The block that wrote the array. The memory can be relied on only while this block is open.
    """

    place: Place
    block: Block


class Callee(NamedTuple):
    """A function that has been added to the graph, ready to be called.

    Attributes:
        function: The code and its parameters.
        results: For each result, the parameter that receives it; or an empty array, if the result has no elements.
    """

    function: Function
    results: list[Vector | np.ndarray]


class Trace(ViewGraph):
    """A graph, and what tracing remembers about it.

    Attributes:
        form: The form of the function that is being traced.
        makes_calls: Whether any function may be called, rather than inlined.
        rare_conditions: The conditions that seldom hold.
        spilled: Arrays of fixed scalars that have been stored so that they can be indexed, by their scalars and shape.
        packed: Where arrays lie that have been passed to a function, or returned by one. The key is an array's real
            scalars; or for a view that had to be copied, the bytes of its codes.
        callees: The functions that have been added, by the key and the operands' signatures in `calls.call`.
    """

    def __init__(self, form: Form, makes_calls: bool = True) -> None:
        super().__init__(MOST_OPERATIONS)
        self.form = form
        self.makes_calls = makes_calls
        self.rare_conditions: set[Node] = set()
        self.spilled: dict[Hashable, Memory] = {}
        self.packed: dict[tuple[Node, ...] | bytes, Packed] = {}
        self.callees: dict[Hashable, Callee] = {}

    def is_long(self, array: Sized) -> bool:
        """Tell whether an array is too long to be unrolled into separate scalars."""
        return array.size > self.form.longest

    def forget_views(self) -> None:
        """Let go of the views, which take far more memory than the graph, and are not needed after tracing."""
        self.sources.clear()
        self.source_numbers.clear()
        self.packed.clear()

    @contextmanager
    def in_form(self, form: Form) -> Iterator[None]:
        """Build code in another form."""
        outer = self.form
        self.form = form
        try:
            yield
        finally:
            self.form = outer
