"""A traced function as one flat list of operations, with what each value depends on.

A jaxpr nests calls, branches and loops. `Flat` inlines them, and links each `Value` to the `Operation` that computes
it and to those that use it, so that an analysis can walk either way. For f = sin(t) * y the list is

    a = sin(t)     kind TIME,  degree CURVED
    b = mul(a, y)  kind STATE, degree CURVED

While it builds the list, it also rewrites a few formulas to bring out a surface that they hide, as sqrt(x**2) does.
"""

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
from jaxode.jaxprs.extremes import bind_with_safe_slope
from jaxode.jaxprs.interpreter import Exhaustive
from jaxode.jaxprs.liveness import Flags
from jaxode.jaxprs.private import (
    CUSTOM_DERIVATIVES,
    AnyJaxpr,
    Constant,
    library_function,
    open_jaxpr,
    shape_of,
)
from jaxode.jaxprs.straight import straightened
from jaxode.jaxprs.table import Nature, name_of, nature_of
from jaxode.switches.complex_parts import in_real_parts
from jaxode.switches.intervals import BOUNDED

Function = Callable[..., Sequence[Array]]  # From an operation's operands to the list of its results.

# While its mode stays the same, each of these returns one of its operands, or the negative of one.
_PICKS_AN_OPERAND = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min"}
# The operations through which `is_same` compares two formulas.
_SIMPLE = {"slice", "squeeze", "add", "sub", "mul", "div", "neg", "convert_element_type"}
# The operations whose operands are factors, or divisors, of their result.
_PRODUCTS = {"mul", "div", "neg", "broadcast_in_dim", "convert_element_type"}
# How many levels of a product are searched for divisors. Each further level can double the work.
_DEEPEST_PRODUCT = 6
# These have different finite limits at -inf and inf, and so turn a pole in their operand into a jump.
_SATURATING = {"atan", "tanh", "logistic", "erf", "erfc"}


class Kind(IntEnum):
    """What a value depends on, besides the parameters. A value that depends on several has the highest kind.

    Attributes:
        FIXED: Neither the time nor the state. This is the only kind that is false.
        TIME: The time, through operations that `intervals` can bound.
        OBSCURE: The time, in a way that cannot be bounded.
        STATE: The state.
    """

    FIXED = 0
    TIME = 1
    OBSCURE = 2
    STATE = 3


@dataclass(eq=False)
class Value:
    """One array in a traced function.

    Attributes:
        shape: Its shape and dtype.
        kind: What it depends on.
        degree: Its degree in the time and the state, between surfaces: CONSTANT (0), AFFINE or CURVED. A value whose
            degree is not 0 is said to move. floor(t) depends on the time, but does not move.
        source: The operation that computes it; None for an input or a constant.
        known: Its numbers, if it is a constant; else None.
        users: The operations that take it as an operand.
    """

    shape: jax.ShapeDtypeStruct
    kind: Kind = Kind.FIXED
    degree: int = CONSTANT
    source: Operation | None = None
    known: Constant | None = None
    users: list[Operation] = field(default_factory=list)


@dataclass(eq=False)
class Operation:
    """One application of a primitive.

    Attributes:
        name: The primitive's name in `jaxprs.table`.
        apply: Computes the list of results from the operands.
        inputs: The operands.
        equation: Its equation in the jaxpr; None if it comes from rewriting a formula.
        is_in_interp: Whether it is part of `jnp.interp`.
        has_custom_rule: Whether it is part of a function that has its own derivative rule.
        outputs: The results.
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


def inputs_of(operations: Iterable[Operation]) -> list[Value]:
    """List the operands of some operations, in order."""
    return [value for operation in operations for value in operation.inputs]


def outputs_of(operations: Iterable[Operation]) -> list[Value]:
    """List the results of some operations, in order."""
    return [value for operation in operations for value in operation.outputs]


class Flat:
    """A function as a list of operations. Calls are inlined, branches become selections, and short loops are unrolled.

    Args:
        closed: The function's trace.
        kinds: The kind of each of its inputs.

    Attributes:
        inputs: A value for each input.
        results: A value for each result.
        operations: The operations that the results depend on, in the order of evaluation.
    """

    def __init__(self, closed: AnyJaxpr, kinds: Sequence[Kind]) -> None:
        shapes = [shape_of(variable.aval) for variable in open_jaxpr(closed)[0].invars]
        self.inputs = [
            Value(shape=shape, kind=kind, degree=AFFINE if kind else CONSTANT)
            for shape, kind in zip(shapes, kinds, strict=True)
        ]
        flattener = _Flattener()
        self.results = flattener.run(closed, self.inputs)
        self.operations = flattener.operations
        self.operations = self.behind(self.results)  # Drop what no result needs.
        for operation in self.operations:
            for value in operation.inputs:
                value.users.append(operation)

    def behind(self, values: Iterable[Value], stop: str = "") -> list[Operation]:
        """List the operations that some values depend on, in order. Do not look through a primitive named `stop`."""
        wanted = set(values)
        found = []
        for operation in reversed(self.operations):
            if operation.name != stop and not wanted.isdisjoint(operation.outputs):
                wanted.update(operation.inputs)
                found.append(operation)
        return found[::-1]

    def differentiated(self) -> list[Operation]:
        """List the operations that a derivative of the results passes through, in order."""
        return self.behind(self.results, stop="stop_gradient")

    def ahead(self, values: Iterable[Value]) -> list[Operation]:
        """List the operations that depend on some values, in order."""
        reached = set(values)
        found = []
        for operation in self.operations:
            if not reached.isdisjoint(operation.inputs):
                reached.update(operation.outputs)
                found.append(operation)
        return found

    def evaluate(
        self,
        wanted: Sequence[Value],
        inputs: Sequence[Array],
        replacements: Mapping[Operation, Function] | None = None,
    ) -> list[Array]:
        """Compute the `wanted` values from the function's `inputs`, with `replacements` in place of some operations."""
        arrays = dict(zip(self.inputs, inputs, strict=True))
        replacements = replacements or {}

        def lookup(value: Value) -> Array:
            return arrays[value] if value.known is None else jnp.asarray(value.known, value.shape.dtype)

        for operation in self.behind(wanted):
            function = replacements.get(operation, operation.apply)
            results = function(*map(lookup, operation.inputs))
            arrays.update(zip(operation.outputs, results, strict=True))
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


def _complex_part(z: Value, name: str, shape: jax.ShapeDtypeStruct) -> Value | None:
    """Return the "real" or the "imag" part of z, if z is a constant or was built from its parts; else None."""
    if z.known is not None:
        return Value(shape=shape, known=getattr(np, name)(np.asarray(z.known)))
    if z.source is None or z.source.name != "complex":
        return None
    real, imag = z.source.inputs
    part = imag if name == "imag" else real
    return part if part.shape.shape == shape.shape else None


def _gives_zero(name: str, operands: Sequence[Value]) -> bool:
    """Tell whether a primitive's result is zero because some of its operands are the constant zero."""
    are_zero = [value.known is not None and not np.any(value.known) for value in operands]
    if name in ("add", "sub", "neg", "broadcast_in_dim", "convert_element_type"):
        return all(are_zero)
    return (name == "mul" and any(are_zero)) or (name == "div" and are_zero[0])


def _base_of_square(square: Value) -> Value | None:
    """Return x if a value is x**2, or the sum of the squares of a vector that has the one element x; else None."""
    source = square.source
    if source is not None and source.name == "reduce_sum" and source.inputs[0].shape.size == square.shape.size:
        source = source.inputs[0].source
    if source is None:
        return None
    is_square = (
        source.name == "square"
        or (source.name == "integer_pow" and source.params["y"] == 2)
        or (source.name == "mul" and is_same(*source.inputs))
    )
    return source.inputs[0] if is_square else None


def is_same(a: Value, b: Value) -> bool:
    """Tell whether two values are one, or come from the same simple formula, such as `y[0] - 1`, written twice."""
    if a is b:
        return True
    if a.shape.shape != b.shape.shape:
        return False
    if a.known is not None and b.known is not None:
        return a.shape.size == 1 and bool(np.all(np.asarray(a.known) == np.asarray(b.known)))
    first = a.source
    second = b.source
    if first is None or second is None or first.equation is None or second.equation is None:
        return False
    is_alike = first.name == second.name and first.name in _SIMPLE and first.params == second.params
    return is_alike and all(map(is_same, first.inputs, second.inputs))


def _operations_in_product(product: Value, depth: int = _DEEPEST_PRODUCT) -> Iterator[Operation]:
    """Yield the operations that make a product, and those that give its factors."""
    if (source := product.source) is not None and depth:
        yield source
        for factor in source.inputs if source.name in _PRODUCTS else ():
            yield from _operations_in_product(factor, depth - 1)


def divisors_in(product: Value) -> list[Value]:
    """List the divisors of a product that move: b and c, in a / b * c**-2."""
    divisors = []
    for operation in _operations_in_product(product):
        if operation.name == "div":
            divisors.append(operation.inputs[1])
        elif _is_reciprocal(operation):
            divisors.append(operation.inputs[0])
    return [divisor for divisor in divisors if divisor.degree]


def _is_reciprocal(operation: Operation) -> bool:
    """Tell whether an operation raises its first operand to a power that is known to be negative."""
    if operation.name == "pow":
        exponent = operation.inputs[1].known
        return exponent is not None and bool(np.any(np.asarray(exponent).real < 0))
    return operation.name == "rsqrt" or (operation.name == "integer_pow" and operation.params["y"] < 0)


class _Flattener(Exhaustive[Value]):
    """Lists the operations of a jaxpr. A call or loop that depends on neither the time nor the state stays whole."""

    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self._calls: list[JaxprEqn] = []  # The calls that enclose the current equation.
        self._drops_zeros = False  # While a complex operation is being written in real ones.
        self._parts: set[Value] = set()  # The real and imaginary parts of complex values.

    def constant(self, value: Constant, shape: jax.ShapeDtypeStruct) -> Value:
        return Value(shape=shape, known=value)

    def apply(self, equation: JaxprEqn, operands: list[Value], used: Flags) -> Sequence[Value]:
        """Inline an equation where that is possible. `searchsorted` and `signbit` have surfaces, and so stay whole."""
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
        """Inline a call, and remember meanwhile that its operations are part of it."""
        self._calls.append(equation)
        results = self.run(called, operands)
        self._calls.pop()
        return results

    def primitive(self, equation: JaxprEqn, operands: list[Value], used: Flags) -> Sequence[Value]:
        """Add an equation to the list, or an equivalent formula that is easier to analyse."""
        name = name_of(equation)
        shapes = [shape_of(atom.aval) for atom in [*equation.invars, *equation.outvars]]
        result = shapes[-1]
        is_complex = _is_complex(shapes)

        if is_complex and all(value.kind <= Kind.TIME for value in operands):
            results = self._in_real_arithmetic(equation, operands, result)
            if results is not None:
                return results

        # Fold the zero parts of complex numbers. Else exp(1j * t) would hold exp(0 * t), and be taken for a pulse.
        is_of_parts = self._drops_zeros or any(x in self._parts and x.known is not None for x in operands)
        if is_of_parts and _gives_zero(name, operands):
            zero = Value(shape=result, known=np.zeros(result.shape, result.dtype))
            self._parts.add(zero)
            return [zero]

        if name == "sqrt" and not is_complex and (base := _base_of_square(operands[0])) is not None:
            return self._add_abs(base, shapes[0])
        if name in _SATURATING and operands[0].kind == Kind.TIME and not is_complex:
            operands = [self._with_signs_of_divisors(operands[0])]
        return self._add_equation(name, equation, operands)

    def _in_real_arithmetic(
        self, equation: JaxprEqn, operands: list[Value], result: jax.ShapeDtypeStruct
    ) -> list[Value] | None:
        """Add a complex equation as operations on real and imaginary parts. Return None if there is no formula."""
        name = name_of(equation)
        if name in ("real", "imag") and (part := _complex_part(operands[0], name, result)) is not None:
            self._parts.add(part)
            return [part]
        formula = in_real_parts(equation)
        if formula is None:
            return None
        self._drops_zeros = True
        results = self.run(formula, operands)
        self._drops_zeros = False
        return results

    def _add_abs(self, x: Value, result: jax.ShapeDtypeStruct) -> list[Value]:
        """Add abs(x), which has a surface, in place of sqrt(x**2), which has none."""
        (size,) = self._add("abs", lambda x: [jnp.abs(x)], [x], [x.shape])
        if x.shape.shape == result.shape:
            return [size]
        return self._add("reshape", lambda x: [x.reshape(result.shape)], [size], [result])

    def _with_signs_of_divisors(self, quotient: Value) -> Value:
        """Multiply a quotient by sign(x)**2 for each of its divisors x. The divisor of tan(x) is cos(x).

        arctan(1 / x) jumps with the sign of x. The new factor is 1 on both sides, and gives that jump a surface.
        """
        angles = [x.inputs[0] for x in _operations_in_product(quotient) if x.name == "tan" and x.moves]
        cosines = [self._add("cos", lambda x: [jnp.cos(x)], [angle], [angle.shape])[0] for angle in angles]
        for divisor in [*divisors_in(quotient), *cosines]:
            if divisor.shape.shape in ((), quotient.shape.shape):
                (sign,) = self._add("sign", lambda x: [jnp.sign(x)], [divisor], [divisor.shape])
                (quotient,) = self._add("mul", lambda x, sign: [x * sign**2], [quotient, sign], [quotient.shape])
        return quotient

    def _add_equation(self, name: str, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        shapes = [shape_of(variable.aval) for variable in equation.outvars]
        return self._add(name, bind_with_safe_slope(equation), operands, shapes, equation)

    def _add(
        self,
        name: str,
        apply: Function,
        operands: list[Value],
        shapes: Sequence[jax.ShapeDtypeStruct],
        equation: JaxprEqn | None = None,
    ) -> list[Value]:
        """Append an operation whose results have some `shapes`, and return those results with their kind and degree."""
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
