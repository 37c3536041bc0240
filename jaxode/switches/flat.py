"""A traced function as one list of operations, with what each value depends on."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from jaxode.jaxprs.degree import AFFINE, CONSTANT, degree_of
from jaxode.jaxprs.interpreter import Exhaustive
from jaxode.jaxprs.liveness import Flags
from jaxode.jaxprs.private import (
    CUSTOM_DERIVATIVES,
    AnyJaxpr,
    Constant,
    bind,
    library_function,
    open_jaxpr,
    shape_of,
)
from jaxode.jaxprs.straight import straightened
from jaxode.jaxprs.table import Nature, name_of, nature_of
from jaxode.switches.complex_parts import in_real_parts
from jaxode.switches.intervals import BOUNDED

Function = Callable[..., Sequence[Array]]

_PICKS_AN_OPERAND = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min"}
_SIMPLE = {"slice", "squeeze", "add", "sub", "mul", "div", "neg", "convert_element_type"}

_PRODUCTS = {"mul", "div", "neg", "broadcast_in_dim", "convert_element_type"}
_DEEPEST_PRODUCT = 6
_SATURATING = {"atan", "tanh", "logistic", "erf", "erfc"}


class Kind(IntEnum):
    """What a value depends on, besides the inputs. A value that depends on several has the last of them."""

    FIXED = 0
    TIME = 1
    OBSCURE = 2  # The time, in a way that cannot be bounded.
    STATE = 3


@dataclass(eq=False)
class Value:
    """One array.

    Attributes:
        degree: Its degree in the time and the state, between surfaces.
        source: What computes it; None for an input or a constant.
        known: The constant.
    """

    shape: jax.ShapeDtypeStruct
    kind: Kind = Kind.FIXED
    degree: int = CONSTANT
    source: Operation | None = None
    known: Constant | None = None
    users: list[Operation] = field(default_factory=list)


@dataclass(eq=False)
class Operation:
    """One primitive.

    Attributes:
        equation: Its equation, unless it stands for several.
        is_in_interp: Whether it is part of `jnp.interp`.
        has_custom_rule: Whether it is part of a function that has its own derivative rule.
    """

    name: str
    apply: Function
    inputs: list[Value]
    equation: JaxprEqn | None = None
    is_in_interp: bool = False
    has_custom_rule: bool = False
    outputs: list[Value] = field(default_factory=list)

    @property
    def kind(self) -> Kind:
        """What its operands depend on."""
        return max((value.kind for value in self.inputs), default=Kind.FIXED)

    @property
    def moves(self) -> bool:
        """Whether some operand changes continuously."""
        return any(value.degree for value in self.inputs)

    @property
    def nature(self) -> Nature:
        """Its entry in the table of primitives."""
        return nature_of(self.name)

    @property
    def params(self) -> Mapping[str, Any]:
        """The parameters of its primitive."""
        return {} if self.equation is None else self.equation.params


class Flat:
    """A function whose inputs are of some kinds. Calls, branches and short loops are opened.

    Attributes:
        operations: Those that the results depend on, in order.
    """

    def __init__(self, closed: AnyJaxpr, kinds: Sequence[Kind]) -> None:
        shapes = [shape_of(variable.aval) for variable in open_jaxpr(closed)[0].invars]
        self.inputs = [
            Value(shape=shape, kind=kind, degree=AFFINE if kind else CONSTANT)
            for shape, kind in zip(shapes, kinds, strict=True)
        ]
        opener = _Opener()
        self.results = opener.run(closed, self.inputs)
        self.operations = opener.operations
        self.operations = self.behind(self.results)
        for operation in self.operations:
            for value in operation.inputs:
                value.users.append(operation)

    def behind(self, values: Iterable[Value], stop: str = "") -> list[Operation]:
        """List the operations that some values depend on, but not through those of one name."""
        wanted = set(values)
        found = []
        for operation in reversed(self.operations):
            if operation.name != stop and not wanted.isdisjoint(operation.outputs):
                wanted.update(operation.inputs)
                found.append(operation)
        return found[::-1]

    def ahead(self, values: Iterable[Value]) -> list[Operation]:
        """List the operations that depend on some values."""
        reached = set(values)
        found = []
        for operation in self.operations:
            if not reached.isdisjoint(operation.inputs):
                reached.update(operation.outputs)
                found.append(operation)
        return found

    def evaluate(
        self, wanted: Sequence[Value], inputs: Sequence[Array], special: Mapping[Operation, Function] | None = None
    ) -> list[Array]:
        """Compute some values. The `special` functions take the place of some operations."""
        values = dict(zip(self.inputs, inputs, strict=True))

        def lookup(value: Value) -> Array:
            return values[value] if value.known is None else jnp.asarray(value.known, value.shape.dtype)

        for operation in self.behind(wanted):
            results = (special or {}).get(operation, operation.apply)(*map(lookup, operation.inputs))
            values.update(zip(operation.outputs, results, strict=True))
        return list(map(lookup, wanted))


def _degree(operation: Operation) -> int:
    """Return the degree of an operation's result for as long as its mode stays the same."""
    name = operation.name
    degrees = [value.degree for value in operation.inputs]
    if operation.nature is Nature.STEP:
        return CONSTANT
    if name in _PICKS_AN_OPERAND and operation.inputs[0].shape.dtype.kind != "c":
        return max(degrees)
    return degree_of("div" if name == "rem" else name, degrees)


def _is_complex(shapes: Iterable[jax.ShapeDtypeStruct]) -> bool:
    return any(jnp.issubdtype(shape.dtype, jnp.complexfloating) for shape in shapes)


def _part(z: Value, name: str, shape: jax.ShapeDtypeStruct) -> Value | None:
    """Return the "real" or the "imag" part of a complex value, if it is at hand."""
    if z.known is not None:
        return Value(shape, known=getattr(np, name)(np.asarray(z.known)))
    if z.source is None or z.source.name != "complex":
        return None
    part = z.source.inputs[name == "imag"]
    return part if part.shape.shape == shape.shape else None


def _gives_zero(name: str, operands: Sequence[Value]) -> bool:
    are_zero = [value.known is not None and not np.any(value.known) for value in operands]
    if name in ("add", "sub", "neg", "broadcast_in_dim", "convert_element_type"):
        return all(are_zero)
    return name == "mul" and any(are_zero) or name == "div" and are_zero[0]


def _root_of_square(root: Value) -> Value | None:
    """Return x, given the operand of sqrt(x**2), or of the norm of a vector that has the one element x."""
    source = root.source
    if source is not None and source.name == "reduce_sum" and source.inputs[0].shape.size == root.shape.size:
        source = source.inputs[0].source
    if source is None:
        return None
    is_square = source.name == "square" or source.name == "integer_pow" and source.params["y"] == 2
    return source.inputs[0] if is_square or source.name == "mul" and is_same(*source.inputs) else None


def is_same(a: Value, b: Value) -> bool:
    """Tell whether two values are one, or come from the same simple formula, such as `y[0] - 1`, written twice."""
    if a is b or a.shape.shape != b.shape.shape:
        return a is b
    if a.known is not None and b.known is not None:
        return a.shape.size == 1 and bool(np.all(np.asarray(a.known) == np.asarray(b.known)))
    first = a.source
    second = b.source
    if first is None or second is None or first.equation is None or second.equation is None:
        return False
    is_alike = first.name == second.name and first.name in _SIMPLE and first.params == second.params
    return is_alike and all(map(is_same, first.inputs, second.inputs))


def _making(product: Value, depth: int = _DEEPEST_PRODUCT) -> Iterator[Operation]:
    """Yield the operations that make a product, and those that give its factors."""
    if (source := product.source) is not None and depth:
        yield source
        for factor in source.inputs if source.name in _PRODUCTS else ():
            yield from _making(factor, depth - 1)


def divisors_in(product: Value) -> list[Value]:
    """List the divisors of a product that move."""
    found = (x.inputs[1 if x.name == "div" else 0] for x in _making(product) if x.name == "div" or _is_reciprocal(x))
    return [divisor for divisor in found if divisor.degree]


def _is_reciprocal(operation: Operation) -> bool:
    if operation.name == "pow":
        exponent = operation.inputs[1].known
        return exponent is not None and bool(np.any(np.asarray(exponent).real < 0))
    return operation.name == "rsqrt" or operation.name == "integer_pow" and operation.params["y"] < 0


class _Opener(Exhaustive[Value]):
    """Lists the operations of a jaxpr. What depends on neither the time nor the state stays as it is."""

    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self._calls: list[JaxprEqn] = []
        self._drops_zeros = False  # While a complex operation is being written in real ones.
        self._parts: set[Value] = set()  # The real and imaginary parts of complex values.

    def constant(self, value: Constant, shape: jax.ShapeDtypeStruct) -> Value:
        return Value(shape, known=value)

    def apply(self, equation: JaxprEqn, operands: list[Value], used: Flags) -> Sequence[Value]:
        if not any(value.kind for value in operands):
            return self.primitive(equation, operands, used)
        function = library_function(equation)
        first = operands[0]
        if function == "searchsorted" and not first.degree and first.shape.ndim == 1:
            return self._add_equation(function, equation, operands)
        if function == "signbit" and first.shape.dtype.kind == "f":
            return self._add_equation(function, equation, operands)
        if (straight := straightened(equation)) is not None:
            return self.run(straight, operands)
        return super().apply(equation, operands, used)

    def call(self, equation: JaxprEqn, called: AnyJaxpr, operands: list[Value], used: Flags) -> Sequence[Value]:
        self._calls.append(equation)
        results = self.run(called, operands)
        self._calls.pop()
        return results

    def primitive(self, equation: JaxprEqn, operands: list[Value], used: Flags) -> Sequence[Value]:
        name = name_of(equation)
        shapes = [shape_of(atom.aval) for atom in [*equation.invars, *equation.outvars]]
        if _is_complex(shapes) and all(value.kind <= Kind.TIME for value in operands):
            if name in ("real", "imag") and (part := _part(operands[0], name, shapes[-1])) is not None:
                self._parts.add(part)
                return [part]
            if (parts := in_real_parts(equation)) is not None:
                self._drops_zeros = True
                results = self.run(parts, operands)
                self._drops_zeros = False
                return results
        is_of_parts = self._drops_zeros or any(x in self._parts and x.known is not None for x in operands)
        if is_of_parts and _gives_zero(name, operands):  # So exp(1j * t) is not taken for a pulse.
            zero = Value(shapes[-1], known=np.zeros(shapes[-1].shape, shapes[-1].dtype))
            self._parts.add(zero)
            return [zero]
        if name == "sqrt" and not _is_complex(shapes) and (x := _root_of_square(operands[0])) is not None:
            (size,) = self._add("abs", lambda x: [jnp.abs(x)], [x], [x.shape])
            if x.shape.shape == shapes[0].shape:
                return [size]
            return self._add("reshape", lambda x: [x.reshape(shapes[0].shape)], [size], shapes[:1])
        if name in _SATURATING and operands[0].kind == Kind.TIME and not _is_complex(shapes):
            operands = [self._with_signs_of_divisors(operands[0])]
        return self._add_equation(name, equation, operands)

    def _with_signs_of_divisors(self, quotient: Value) -> Value:
        """arctan(1 / x) jumps with the sign of x. Multiplying by the square of that sign gives the jump a surface."""
        angles = [x.inputs[0] for x in _making(quotient) if x.name == "tan" and x.moves]
        cosines = [self._add("cos", lambda x: [jnp.cos(x)], [angle], [angle.shape])[0] for angle in angles]
        for divisor in [*divisors_in(quotient), *cosines]:
            if divisor.shape.shape in ((), quotient.shape.shape):
                (sign,) = self._add("sign", lambda x: [jnp.sign(x)], [divisor], [divisor.shape])
                (quotient,) = self._add("mul", lambda x, sign: [x * sign**2], [quotient, sign], [quotient.shape])
        return quotient

    def _add_equation(self, name: str, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        shapes = [shape_of(variable.aval) for variable in equation.outvars]
        return self._add(name, bind(equation), operands, shapes, equation)

    def _add(
        self,
        name: str,
        apply: Function,
        operands: list[Value],
        shapes: Sequence[jax.ShapeDtypeStruct],
        equation: JaxprEqn | None = None,
    ) -> list[Value]:
        operation = Operation(
            name=name,
            apply=apply,
            inputs=operands,
            equation=equation,
            is_in_interp=any(library_function(call) == "interp" for call in self._calls),
            has_custom_rule=any(call.primitive.name in CUSTOM_DERIVATIVES for call in self._calls),
        )
        kind = operation.kind
        degree = _degree(operation)
        is_bounded = name in BOUNDED and not _is_complex([*shapes, *(value.shape for value in operands)])
        # A complex number is taken apart again by whatever can be bounded.
        if kind == Kind.TIME and degree and not is_bounded and name != "complex":
            kind = Kind.OBSCURE
        operation.outputs = [Value(shape=shape, kind=kind, degree=degree, source=operation) for shape in shapes]
        self.operations.append(operation)
        return operation.outputs
