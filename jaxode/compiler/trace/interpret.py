"""Walk a jaxpr, and pick for each equation the rule that adds its operations to a graph."""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxode.compiler import cost
from jaxode.compiler.expansions import expansion
from jaxode.compiler.graph.builder import Unsupported
from jaxode.compiler.graph.memory import Input, Table
from jaxode.compiler.graph.nodes import Node, Undefined
from jaxode.compiler.trace import arithmetic
from jaxode.compiler.trace.arrays import INDEXED, MOVES
from jaxode.compiler.trace.calls import UNUSED, call
from jaxode.compiler.trace.control import trace_branches, trace_while_loop
from jaxode.compiler.trace.elements import Element, Rule, parts
from jaxode.compiler.trace.jacobians import jacobian
from jaxode.compiler.trace.looped import primitives as looped
from jaxode.compiler.trace.looped.forms import Value, is_undefined, to_scalars, to_view, unroll_if_short
from jaxode.compiler.trace.looped.views import View
from jaxode.compiler.trace.scalars import checked_dtype, elementwise
from jaxode.compiler.trace.scans import trace_scan
from jaxode.compiler.trace.sparse import SPARSE_RULES
from jaxode.compiler.trace.state import Trace
from jaxode.compiler.trace.windows import constant
from jaxode.jaxprs.interpreter import Interpreter
from jaxode.jaxprs.liveness import Flags, needs
from jaxode.jaxprs.private import AnyJaxpr, Branches, Constant, Scan, WhileLoop, open_jaxpr, shape_of
from jaxode.jaxprs.table import Nature, named

# Each lane is a member, and branches are masked by lane, so even `any_member` has nothing to reduce.
_IDENTITIES = named(Nature.IDENTITY)


def evaluate(graph: Trace, closed: AnyJaxpr, operands: Sequence[Value], wanted: Flags | None = None) -> list[Value]:
    """Add a jaxpr to the graph and return its results, of which only the `wanted` ones need be computed."""
    if open_jaxpr(closed)[0].effects:
        raise Unsupported("the function has side effects, such as printing or a callback", "Remove them.")
    return _Builder(graph).run(closed, operands, wanted)


class _Builder(Interpreter[Value]):
    """Adds each equation to a graph."""

    unused = UNUSED

    def __init__(self, graph: Trace) -> None:
        self.graph = graph

    def constant(self, value: Constant, shape: jax.ShapeDtypeStruct) -> Value:
        return constant(self.graph, value, shape.dtype)

    def apply(self, equation: JaxprEqn, operands: list[Value], used: Flags) -> Sequence[Value]:
        """Add an equation. Of its results, only long arrays stay views."""
        results = super().apply(equation, operands, used)
        return [unroll_if_short(self.graph, x) if is_used else UNUSED for x, is_used in zip(results, used, strict=True)]

    def call(self, equation: JaxprEqn, called: AnyJaxpr, operands: list[Value], used: Flags) -> Sequence[Value]:
        return _call_or_inline(self.graph, called, operands, used)

    def branches(self, equation: JaxprEqn, cond: Branches[Value]) -> Sequence[Value]:
        return trace_branches(self.graph, self.run, cond)

    def while_loop(self, equation: JaxprEqn, loop: WhileLoop[Value]) -> Sequence[Value]:
        return trace_while_loop(self.graph, self.run, loop)

    def scan(self, equation: JaxprEqn, scan: Scan[Value]) -> Sequence[Value]:
        return trace_scan(self.graph, self.run, scan)

    def primitive(self, equation: JaxprEqn, operands: list[Value], used: Flags) -> Sequence[Value]:
        """Add an equation that is not a call, a branch or a loop."""
        graph = self.graph
        name = equation.primitive.name
        if (results := _special_case(graph, equation, operands)) is not None:
            return results
        has_long_operand = any(map(graph.is_long, operands))
        if (expanded := expansion(equation, has_long_operand)) is not None:
            return evaluate(graph, expanded, operands, used)
        result = shape_of(equation.outvars[0].aval)
        checked_dtype(result.dtype)
        if name == "convert_element_type" and shape_of(equation.invars[0].aval).dtype == result.dtype:
            return operands
        if name in INDEXED or name in MOVES:
            return _array_primitive(graph, equation, operands, is_long=has_long_operand or graph.is_long(result))
        return [_elementwise_primitive(graph, equation, operands, result)]


def _special_case(graph: Trace, equation: JaxprEqn, operands: list[Value]) -> Sequence[Value] | None:
    """Apply one of jaxode's own primitives, or one that passes an operand through. For any other, return None."""
    name = equation.primitive.name
    if name == "any_member" and equation.params["rare"]:
        graph.rare_conditions.add(to_scalars(graph, operands[0]).item())
    if name == "copy" and isinstance(operands[0], Input) and isinstance(operands[0].dtype, np.dtype):
        return [to_view(graph, operands[0])]  # No longer an input, so functions are not built for it alone.
    if name in _IDENTITIES:
        return operands
    if name == "jaxode_undefined":
        result = shape_of(equation.outvars[0].aval)
        undefined = Undefined(block=graph.root, dtype=result.dtype, args=())
        return [np.broadcast_to(np.array(undefined, object), result.shape)]
    if name == "select_n" and len(operands) == 3 and is_undefined(operands[1]):
        return operands[2:]  # Of two cases, the first will not matter.
    if name == "jaxode_jacobian":
        return jacobian(graph, partial(evaluate, graph), equation, operands)
    if name in SPARSE_RULES:
        return [SPARSE_RULES[name](graph, equation, *operands)]
    return None


def _elementwise_primitive(
    graph: Trace, equation: JaxprEqn, operands: list[Value], result: jax.ShapeDtypeStruct
) -> Value:
    """Apply an elementwise primitive: looped if its result is long, and otherwise unrolled."""
    name = equation.primitive.name
    function = arithmetic.rule(equation)
    if graph.is_long(result):
        return looped.elementwise(graph, equation, function, operands)
    if graph.form.invokes and name in cost.ELEMENTARY and result.dtype.kind == "f":
        function = partial(_invoke, graph, name, function)
    return elementwise(function, *(to_scalars(graph, operand) for operand in operands))


def _invoke(graph: Trace, name: str, function: Rule, *operands: Node) -> Element:
    """Apply an elementary function by a call to its routine, unless it is a power that takes just a few products."""
    if name == "pow" and arithmetic.is_simple_exponent(operands[1]):
        return function(*operands)
    return graph.invoke(name, lambda *parameters: parts(function(*parameters))[0], operands)


def _array_primitive(graph: Trace, equation: JaxprEqn, operands: list[Value], is_long: bool) -> Sequence[Value]:
    """Apply a primitive that moves, indexes or reduces: looped if some array `is_long` and it has such a rule."""
    name = equation.primitive.name
    if is_long and (results := looped.apply(graph, equation, operands)) is not None:
        return results
    if name in INDEXED:
        scalars_or_memory = [to_scalars(graph, x) if isinstance(x, View) else x for x in operands]
        return [INDEXED[name](graph, equation, *scalars_or_memory)]
    moved = MOVES[name](*(to_scalars(graph, operand) for operand in operands), **equation.params)
    return list(moved) if equation.primitive.multiple_results else [np.asarray(moved, object)]


def _call_or_inline(graph: Trace, called: AnyJaxpr, operands: list[Value], used: tuple[bool, ...]) -> list[Value]:
    """Add a jaxpr that another calls, such as a jitted f. Its size decides its form, and whether it is inlined."""

    def body(operands: list[Value]) -> list[Value]:
        return evaluate(graph, called, operands, used)

    if graph.form.is_settled:
        return body(operands)
    size = cost.measure(called, used)
    form = cost.form_of_function(size, graph.form)
    operands = [x if is_needed else UNUSED for x, is_needed in zip(operands, needs(called, used).inputs, strict=True)]
    elements_in = sum(x.size for x in operands if not isinstance(x, Input | Table))
    elements_out = sum(shape_of(aval).size for aval, is_used in zip(called.out_avals, used, strict=True) if is_used)
    if graph.makes_calls and size.is_called and not cost.is_fused(size, elements_in, elements_out):
        return call(graph, body, operands, name="f", key=(called, used), form=form)
    with graph.in_form(form):
        return body([unroll_if_short(graph, x) for x in operands])
