"""A traced function as one list of operations, with what each value depends on."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, Var

from jaxode.algebra.series import LINEAR
from jaxode.core.jax_versions import (
    AnyJaxpr,
    all_equations,
    bind,
    called_jaxpr,
    open_jaxpr,
    scan_counts,
    search_in,
    shape_of,
)
from jaxode.switches.intervals import BOUNDED, INDEXED, MOVES

# Operations whose result is constant between surfaces. A conversion is one only if it rounds.
STEPWISE = {"lt", "le", "gt", "ge", "lt_to", "le_to", "eq", "ne", "sign", "floor", "ceil", "round", "is_finite"}
STEPWISE |= {"searchsorted", "truncate", "argmax", "argmin"}
_MOST_UNROLLED = 5_000  # Operations in all the passes of a loop.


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
        degree: Between surfaces it is constant (0), affine in the time and the state (1), or neither (2).
        source: What computes it; None for an input or a constant.
        known: The constant.
    """

    shape: jax.ShapeDtypeStruct
    kind: Kind = Kind.FIXED
    degree: int = 0
    source: Operation | None = None
    known: Array | np.ndarray | None = None
    users: list[Operation] = field(default_factory=list)


@dataclass(eq=False)
class Operation:
    """One primitive.

    Attributes:
        within: The names of the jitted functions, and of the calls with their own derivative rules, that hold it.
        equation: Its equation, unless it stands for part of a branch or a loop.
    """

    name: str
    apply: Callable[..., Sequence[Array]]
    inputs: list[Value]
    within: tuple[str, ...]
    equation: JaxprEqn | None = None
    outputs: list[Value] = field(default_factory=list)

    @property
    def kind(self) -> Kind:
        """What its operands depend on."""
        return max((value.kind for value in self.inputs), default=Kind.FIXED)

    @property
    def moves(self) -> bool:
        """Whether some operand changes continuously."""
        return any(value.degree for value in self.inputs)


def _degree(operation: Operation) -> int:
    name, degrees = operation.name, [value.degree for value in operation.inputs]
    if not any(degrees) or name in STEPWISE:
        return 0
    if name in ("mul", "dot_general"):
        return min(sum(degrees), 2)
    is_linear = name in LINEAR or name in MOVES or name in INDEXED or name in ("abs", "max", "min", "clamp")
    return max(degrees) if is_linear or name in ("div", "rem") and not degrees[1] else 2


class Flat:
    """A function whose inputs are of some kinds. Calls, branches and short loops are opened.

    Attributes:
        operations: Those that the results depend on, in order.
    """

    def __init__(self, closed: AnyJaxpr, kinds: Sequence[Kind]) -> None:
        shapes = [shape_of(variable.aval) for variable in open_jaxpr(closed)[0].invars]
        self.inputs = [Value(shape, kind, int(kind > 0)) for shape, kind in zip(shapes, kinds, strict=True)]
        self.operations: list[Operation] = []
        self.results = self._open(closed, self.inputs, ())
        self.operations = self.behind(self.results)
        for operation in self.operations:
            for value in operation.inputs:
                value.users.append(operation)

    def behind(self, values: Iterable[Value], stop: str = "") -> list[Operation]:
        """List the operations that some values depend on, but not through those of one name."""
        wanted, found = set(values), []
        for operation in reversed(self.operations):
            if operation.name != stop and not wanted.isdisjoint(operation.outputs):
                wanted.update(operation.inputs)
                found.append(operation)
        return found[::-1]

    def evaluate(
        self,
        wanted: Sequence[Value],
        inputs: Sequence[Array],
        special: Mapping[Operation, Callable[..., Sequence[Array]]] | None = None,
    ) -> list[Array]:
        """Compute some values. The `special` functions take the place of some operations."""
        values = dict(zip(self.inputs, inputs, strict=True))

        def lookup(value: Value) -> Array:
            return values[value] if value.known is None else jnp.asarray(value.known, value.shape.dtype)

        for operation in self.behind(wanted):
            results = (special or {}).get(operation, operation.apply)(*map(lookup, operation.inputs))
            values.update(zip(operation.outputs, results, strict=True))
        return list(map(lookup, wanted))

    def _add(self, operation: Operation, shapes: Iterable[jax.ShapeDtypeStruct]) -> list[Value]:
        kind, degree = operation.kind, _degree(operation)
        operation.outputs = [Value(shape, kind, degree, operation) for shape in shapes]
        is_real = all(value.shape.dtype.kind != "c" for value in operation.outputs) if degree else True
        is_bounded = operation.name in BOUNDED - {"reduce_max", "reduce_min"} and is_real
        if (
            kind == Kind.TIME
            and operation.moves
            and not is_bounded
            and operation.name not in STEPWISE - {"argmax", "argmin"}
        ):
            for value in operation.outputs:
                value.kind = Kind.OBSCURE
        self.operations.append(operation)
        return operation.outputs

    def _open(self, closed: AnyJaxpr, operands: Sequence[Value], within: tuple[str, ...]) -> list[Value]:
        jaxpr, constants = open_jaxpr(closed)
        values = dict(zip(jaxpr.invars, operands, strict=True))
        values |= {var: Value(shape_of(var.aval), known=x) for var, x in zip(jaxpr.constvars, constants, strict=True)}

        def lookup(atom: Var | Literal) -> Value:
            return Value(shape_of(atom.aval), known=atom.val) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            values.update(
                zip(equation.outvars, self._equation(equation, list(map(lookup, equation.invars)), within), strict=True)
            )
        return list(map(lookup, jaxpr.outvars))

    def _equation(self, equation: JaxprEqn, given: list[Value], within: tuple[str, ...]) -> list[Value]:
        name, shapes = equation.primitive.name, [shape_of(variable.aval) for variable in equation.outvars]
        if any(value.kind for value in given):
            if search_in(equation) and not given[0].degree and len(given[0].shape.shape) == 1:
                return self._add(Operation("searchsorted", bind(equation), given, within, equation), shapes)
            if (called := called_jaxpr(equation)) is not None:
                return self._open(called, given, (*within, equation.params.get("name", name)))
            if name == "cond" and equation.params.get("branches_platforms") is None:
                return self._branches(equation, given, within)
            if (
                name == "scan"
                and 0
                < equation.params["length"] * sum(1 for _ in all_equations(equation.params["jaxpr"]))
                <= _MOST_UNROLLED
            ):
                return self._passes(equation, given, within)
            if name == "convert_element_type" and given[0].shape.dtype.kind == "f" and shapes[0].dtype.kind != "f":
                name = {"b": "ne", "c": name}.get(shapes[0].dtype.kind, "truncate")
        return self._add(Operation(name, bind(equation), given, within, equation), shapes)

    def _branches(self, equation: JaxprEqn, given: list[Value], within: tuple[str, ...]) -> list[Value]:
        def choose(index: Array, *cases: Array) -> list[Array]:
            return [lax.select_n(jnp.clip(index, 0, len(cases) - 1), *cases)]

        index, branches = given[0], [self._open(branch, given[1:], within) for branch in equation.params["branches"]]
        operations = [Operation("select_n", choose, [index, *cases], within) for cases in zip(*branches, strict=True)]
        return [self._add(operation, [operation.inputs[1].shape])[0] for operation in operations]

    def _passes(self, equation: JaxprEqn, given: list[Value], within: tuple[str, ...]) -> list[Value]:
        (fixed, carried), params = scan_counts(equation.params), equation.params
        state, rows, order = given[fixed : fixed + carried], [], slice(None, None, -1 if params["reverse"] else 1)

        def row(x: Value, k: int) -> Value:
            operation = Operation("slice", partial(lambda k, x: [x[k]], k), [x], within)
            return self._add(operation, [jax.ShapeDtypeStruct(x.shape.shape[1:], x.shape.dtype)])[0]

        for k in range(params["length"])[order]:
            operands = [*given[:fixed], *state, *(row(x, k) for x in given[fixed + carried :])]
            results = self._open(params["jaxpr"], operands, within)
            state = results[:carried]
            rows.append(results[carried:])
        stacks = [
            Operation("stack", lambda *xs: [jnp.stack(xs)], list(xs), within) for xs in zip(*rows[order], strict=True)
        ]
        shapes = [shape_of(variable.aval) for variable in equation.outvars[carried:]]
        return [*state, *(self._add(stack, [shape])[0] for stack, shape in zip(stacks, shapes, strict=True))]
