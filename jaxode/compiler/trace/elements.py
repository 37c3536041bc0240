"""One element of an array, real or complex. The graph holds only real scalars, so a complex element is a pair."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from jaxode.compiler.graph.memory import real_dtype
from jaxode.compiler.graph.nodes import BOOL, Constant, Node, Operator, select


@dataclass(eq=False)
class Complex:
    """A complex scalar, as two real ones."""

    real_part: Node
    imag_part: Node

    def like(self, value: float) -> Complex:
        """Return a real number as a complex scalar of this one's precision."""
        return Complex(self.real_part.like(value), self.real_part.like(0))

    def __add__(self, other: Complex) -> Complex:
        return Complex(self.real_part + other.real_part, self.imag_part + other.imag_part)

    def __sub__(self, other: Complex) -> Complex:
        return Complex(self.real_part - other.real_part, self.imag_part - other.imag_part)

    def __neg__(self) -> Complex:
        return Complex(-self.real_part, -self.imag_part)

    def __mul__(self, other: Complex) -> Complex:
        a, b = self.real_part, self.imag_part
        c, d = other.real_part, other.imag_part
        return Complex(a * c - b * d, a * d + b * c)

    def __truediv__(self, other: Complex) -> Complex:
        """Multiply by 1 / (c + id) = (c - id) / (c**2 + d**2)."""
        c, d = other.real_part, other.imag_part
        if d.equals(0):
            return Complex(self.real_part / c, self.imag_part / c)
        scale = 1 / (abs(c) + abs(d))  # Keeps the squares in range.
        c = c * scale
        d = d * scale
        factor = scale / (c * c + d * d)
        return self * Complex(c * factor, -d * factor)

    def __abs__(self) -> Node:
        """Return large * sqrt(1 + (small / large)**2) for the sizes of the two parts, so that no square overflows."""
        a = abs(self.real_part)
        b = abs(self.imag_part)
        large = maximum(a, b)
        small = minimum(a, b)
        ratio = select(large.apply("eq", small), 1, small / large)  # Avoids 0 / 0 and inf / inf.
        return large * (1 + ratio * ratio).apply("sqrt")


# The operands of an operation are both real or both complex, which this type cannot say. So code on elements writes
# `operator.add(a, b)` where mypy would refuse `a + b`.
Element = Node | Complex
Rule = Callable[..., Element]  # Adds an elementwise function to the graph, given one element of each operand.


def parts(value: Element) -> tuple[Node, ...]:
    """List the real scalars that make up an element: itself, or its real and imaginary parts."""
    return (value.real_part, value.imag_part) if isinstance(value, Complex) else (value,)


def all_parts(values: Iterable[Element]) -> list[Node]:
    """List the real scalars of several elements, in the order in which they lie in memory."""
    return [node for value in values for node in parts(value)]


def assemble(nodes: Sequence[Node]) -> Element:
    """Return the element that has these one or two `parts`."""
    return Complex(*nodes) if len(nodes) == 2 else nodes[0]


def dtype_of(value: Element) -> np.dtype:
    """Return an element's dtype."""
    return np.result_type(value.real_part.dtype, np.complex64) if isinstance(value, Complex) else value.dtype


def convert(x: Element, dtype: np.dtype) -> Element:
    """Convert between any two supported dtypes. An imaginary part is dropped, or added as zero, as need be."""
    converted = [part.astype(real_dtype(dtype)) for part in parts(x)]
    padded = [*converted, converted[0].like(0)]
    return assemble(padded[: 2 if dtype.kind == "c" else 1])


def where(condition: Node, chosen: Element, otherwise: Element) -> Element:
    """Choose between two elements, real or complex."""
    if isinstance(chosen, Node) and isinstance(otherwise, Node):
        return select(condition, chosen, otherwise)
    return assemble([select(condition, *pair) for pair in zip(parts(chosen), parts(otherwise), strict=True)])


def _extreme(comparison: Operator, a: Node, b: Node) -> Node:
    """Return the larger of two scalars for the comparison "gt", or the smaller for "lt". NaN in either gives NaN."""
    if a.dtype == BOOL:
        return a | b if comparison == "gt" else a & b
    if isinstance(a, Constant):  # With the constant as b, the test for NaN below folds away.
        a, b = b, a
    value = select(b.apply(comparison, a), b, a)
    return select(b.apply("ne", b), b, value) if a.dtype.kind == "f" else value


maximum = partial(_extreme, "gt")
minimum = partial(_extreme, "lt")
