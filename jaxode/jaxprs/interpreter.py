"""Walk a jaxpr, with values of any kind in place of its arrays.

`degree` carries a polynomial degree for each array, and `switches.intervals` a pair of bounds. Each is a subclass of
`Interpreter` that gives the value of a constant, and the results of a primitive from the values of its operands. The
walk itself, through calls, branches and loops, is written only here.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Generic, cast

import jax
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, Var

from jaxode.jaxprs.liveness import Flags, needs
from jaxode.jaxprs.private import (
    AnyJaxpr,
    Branches,
    Constant,
    Scan,
    Value,
    WhileLoop,
    branches_of,
    called_jaxpr,
    is_jaxpr,
    open_jaxpr,
    scan_of,
    shape_of,
    while_loop_of,
)


def inner_jaxprs(equation: JaxprEqn) -> list[AnyJaxpr]:
    """List the jaxprs that an equation holds."""
    return list(filter(is_jaxpr, jax.tree.leaves(dict(equation.params))))


def all_equations(jaxpr: AnyJaxpr) -> Iterator[JaxprEqn]:
    """Yield a jaxpr's equations, and those of its calls, branches and loops."""
    for equation in open_jaxpr(jaxpr)[0].eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from all_equations(inner)


class Interpreter(Generic[Value]):
    """The base of every analysis. A subclass says what a `constant` and a `primitive` are to it.

    Calls of every kind are entered. Branches and loops go to `primitive` too, unless the subclass has rules for them.

    In every method, `operands` has a value for each operand of the equation, and `used` a flag for each result that
    says whether anything needs it.

    Attributes:
        unused: What stands for a value that no wanted result depends on.
    """

    unused: Value = cast(Value, None)

    def run(self, closed: AnyJaxpr, operands: Sequence[Value], wanted: Flags | None = None) -> list[Value]:
        """Return a jaxpr's results, given a value for each input. Only those that are `wanted` need be right."""
        jaxpr, constants = open_jaxpr(closed)
        values = dict(zip(jaxpr.invars, operands, strict=True))
        unread = dict(zip(jaxpr.constvars, constants, strict=True))

        def lookup(atom: Var | Literal) -> Value:
            """Return an atom's value. A constant of the jaxpr is converted only when it is first read."""
            if isinstance(atom, Literal):
                return self.constant(atom.val, shape_of(atom.aval))
            if atom in unread:
                values[atom] = self.constant(unread.pop(atom), shape_of(atom.aval))
            return values.get(atom, self.unused)

        for equation, used in self.equations(closed, wanted):
            results = self.apply(equation, list(map(lookup, equation.invars)), used)
            values.update(zip(equation.outvars, results, strict=True))
        return [lookup(atom) if wanted is None or wanted[k] else self.unused for k, atom in enumerate(jaxpr.outvars)]

    def equations(self, closed: AnyJaxpr, wanted: Flags | None) -> Iterable[tuple[JaxprEqn, Flags]]:
        """List the equations to go through, with flags for those of their results that are used."""
        return needs(closed, wanted).equations

    def apply(self, equation: JaxprEqn, operands: list[Value], used: Flags) -> Sequence[Value]:
        """Hand an equation to the rule for its kind."""
        if (called := called_jaxpr(equation)) is not None:
            return self.call(equation, called, operands, used)
        results = None
        match equation.primitive.name:
            case "cond":
                results = self.branches(equation, branches_of(equation, operands))
            case "while":
                results = self.while_loop(equation, while_loop_of(equation, operands))
            case "scan":
                results = self.scan(equation, scan_of(equation, operands))
        return self.primitive(equation, operands, used) if results is None else results

    def constant(self, value: Constant, shape: jax.ShapeDtypeStruct) -> Value:
        """Return the value of a literal, or of an array that the function closes over."""
        raise NotImplementedError

    def primitive(self, equation: JaxprEqn, operands: list[Value], used: Flags) -> Sequence[Value]:
        """Return the results of an equation that is not entered."""
        raise NotImplementedError

    def call(self, equation: JaxprEqn, called: AnyJaxpr, operands: list[Value], used: Flags) -> Sequence[Value]:
        """Enter a call."""
        return self.run(called, operands, used)

    def branches(self, equation: JaxprEqn, cond: Branches[Value]) -> Sequence[Value] | None:
        """Enter a `cond`, or return None to leave it closed."""
        return None

    def while_loop(self, equation: JaxprEqn, loop: WhileLoop[Value]) -> Sequence[Value] | None:
        """Enter a `while`, or return None to leave it closed."""
        return None

    def scan(self, equation: JaxprEqn, scan: Scan[Value]) -> Sequence[Value] | None:
        """Enter a `scan`, or return None to leave it closed."""
        return None


class Exhaustive(Interpreter[Value]):
    """An interpreter that goes through every equation, even one that is there only for its effects."""

    def equations(self, closed: AnyJaxpr, wanted: Flags | None) -> Iterable[tuple[JaxprEqn, Flags]]:
        """List every equation, with all its results flagged as used."""
        return ((equation, (True,) * len(equation.outvars)) for equation in open_jaxpr(closed)[0].eqns)


Carried = Array | tuple[Array, ...]  # A value in a form that JAX's branches and loops can carry.


class Rewriter(Exhaustive[Value]):
    """An interpreter that traces a function anew. Branches and loops are rebuilt around their rewritten bodies."""

    def to_carried(self, value: Value) -> Carried:
        """Return the arrays in which a value passes into or out of a branch or a loop."""
        raise NotImplementedError

    def from_carried(self, arrays: Carried, sources: Sequence[Value]) -> Value:
        """Make a value from the arrays that `to_carried` gave. It may depend on any of the `sources`."""
        raise NotImplementedError

    def array(self, value: Value) -> Array:
        """Return the array that decides a branch, or whether a loop goes on."""
        raise NotImplementedError

    def branches(self, equation: JaxprEqn, cond: Branches[Value]) -> Sequence[Value] | None:
        """Rebuild a `cond`."""
        if cond.is_by_platform:
            return None

        def branch(function: AnyJaxpr) -> list[Carried]:
            return self._carried(self.run(function, cond.operands))

        results = lax.switch(self.array(cond.index), [partial(branch, function) for function in cond.functions])
        return self._restored(results, [cond.index, *cond.operands])

    def while_loop(self, equation: JaxprEqn, loop: WhileLoop[Value]) -> Sequence[Value] | None:
        """Rebuild a `while`."""
        sources = [*loop.test_constants, *loop.body_constants, *loop.state]

        def test(state: list[Carried]) -> Array:
            return self.array(self.run(loop.test, loop.test_constants + self._restored(state, sources))[0])

        def body(state: list[Carried]) -> list[Carried]:
            return self._carried(self.run(loop.body, loop.body_constants + self._restored(state, sources)))

        return self._restored(lax.while_loop(test, body, self._carried(loop.state)), sources)

    def scan(self, equation: JaxprEqn, scan: Scan[Value]) -> Sequence[Value] | None:
        """Rebuild a `scan`."""
        sources = [*scan.constants, *scan.state, *scan.sequences]
        count = len(scan.state)

        def body(state: list[Carried], rows: list[Carried]) -> tuple[list[Carried], list[Carried]]:
            own_rows = [self.from_carried(row, [whole]) for row, whole in zip(rows, scan.sequences, strict=True)]
            operands = scan.constants + self._restored(state, sources) + own_rows
            results = self._carried(self.run(scan.body, operands))
            return results[:count], results[count:]

        state, stacks = lax.scan(
            body, self._carried(scan.state), self._carried(scan.sequences), length=scan.length, reverse=scan.is_reversed
        )
        return self._restored(state + stacks, sources)

    def _carried(self, values: Sequence[Value]) -> list[Carried]:
        return list(map(self.to_carried, values))

    def _restored(self, carried: Sequence[Carried], sources: Sequence[Value]) -> list[Value]:
        return [self.from_carried(arrays, sources) for arrays in carried]


class ArrayRewriter(Rewriter[Array]):
    """A rewriter whose values are plain arrays."""

    def constant(self, value: Constant, shape: jax.ShapeDtypeStruct) -> Array:
        """Return the constant unchanged."""
        return cast(Array, value)

    def to_carried(self, value: Array) -> Carried:
        """Return the array unchanged: it is its own carried form."""
        return value

    def from_carried(self, arrays: Carried, sources: Sequence[Array]) -> Array:
        """Return the carried array unchanged."""
        return cast(Array, arrays)

    def array(self, value: Array) -> Array:
        """Return the array unchanged."""
        return value
