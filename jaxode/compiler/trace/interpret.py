"""Walk a jaxpr, adding its operations to a graph."""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxode.compiler import cost
from jaxode.compiler.graph.builder import Unsupported
from jaxode.compiler.graph.memory import Input, Table
from jaxode.compiler.graph.nodes import Node, Undefined
from jaxode.compiler.trace import arithmetic
from jaxode.compiler.trace.arrays import INDEXED, MOVES
from jaxode.compiler.trace.calls import UNUSED, call
from jaxode.compiler.trace.control import trace_branches, trace_scan, trace_while_loop
from jaxode.compiler.trace.expansions import expansion
from jaxode.compiler.trace.jacobians import jacobian
from jaxode.compiler.trace.rolled import primitives as rolled
from jaxode.compiler.trace.rolled.forms import Value, is_undefined, to_scalars, to_view
from jaxode.compiler.trace.rolled.views import View
from jaxode.compiler.trace.sparse import SPARSE_RULES
from jaxode.compiler.trace.state import Trace
from jaxode.compiler.trace.windows import checked_dtype, constant, elementwise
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
        """Only long arrays stay views."""
        graph = self.graph
        results = super().apply(equation, operands, used)
        return [
            UNUSED if not is_used else to_scalars(graph, x) if isinstance(x, View) and not graph.is_long(x) else x
            for x, is_used in zip(results, used, strict=True)
        ]

    def call(self, equation: JaxprEqn, called: AnyJaxpr, operands: list[Value], used: Flags) -> Sequence[Value]:
        return _function(self.graph, called, operands, used)

    def branches(self, equation: JaxprEqn, cond: Branches[Value]) -> Sequence[Value]:
        return trace_branches(self.graph, self.run, cond)

    def while_loop(self, equation: JaxprEqn, loop: WhileLoop[Value]) -> Sequence[Value]:
        return trace_while_loop(self.graph, self.run, loop)

    def scan(self, equation: JaxprEqn, scan: Scan[Value]) -> Sequence[Value]:
        return trace_scan(self.graph, self.run, scan)

    def primitive(self, equation: JaxprEqn, operands: list[Value], used: Flags) -> Sequence[Value]:
        return _primitive(self.graph, equation, operands, used)


def _primitive(graph: Trace, equation: JaxprEqn, operands: list[Value], used: Flags) -> Sequence[Value]:
    name = equation.primitive.name
    if name == "any_member" and equation.params["rare"]:
        graph.rare.add(to_scalars(graph, operands[0]).item())
    if name == "copy" and isinstance(operands[0], Input) and isinstance(operands[0].dtype, np.dtype):
        return [to_view(graph, operands[0])]  # No longer an input, so functions are not built for it alone.
    if name in _IDENTITIES:
        return operands
    if name == "jaxode_undefined":
        like = shape_of(equation.outvars[0].aval)
        return [np.broadcast_to(np.array(Undefined(block=graph.root, dtype=like.dtype, args=()), object), like.shape)]
    if name == "select_n" and len(operands) == 3 and is_undefined(operands[1]):
        return operands[2:]
    if name == "jaxode_jacobian":
        return jacobian(graph, partial(evaluate, graph), equation, operands)
    if name in SPARSE_RULES:
        return [SPARSE_RULES[name](graph, equation, *operands)]
    has_long = any(map(graph.is_long, operands))
    if (expanded := expansion(equation, has_long)) is not None:
        return evaluate(graph, expanded, operands, used)
    result = shape_of(equation.outvars[0].aval)
    checked_dtype(result.dtype)
    if name == "convert_element_type" and shape_of(equation.invars[0].aval).dtype == result.dtype:
        return operands
    if name not in INDEXED and name not in MOVES:
        function = arithmetic.rule(equation)
        if graph.is_long(result):
            return [rolled.elementwise(graph, equation, function, operands)]
        if graph.form.invokes and name in cost.ELEMENTARY and result.dtype.kind == "f":
            function = partial(_invoke, graph, name, function)
        return [elementwise(function, *(to_scalars(graph, operand) for operand in operands))]
    if (has_long or graph.is_long(result)) and (results := rolled.apply(graph, equation, operands)) is not None:
        return results
    if name in INDEXED:
        return [INDEXED[name](graph, equation, *(to_scalars(graph, x) if isinstance(x, View) else x for x in operands))]
    moved = MOVES[name](*(to_scalars(graph, operand) for operand in operands), **equation.params)
    return list(moved) if equation.primitive.multiple_results else [np.asarray(moved, object)]


def _invoke(graph: Trace, name: str, function: arithmetic.Rule, *operands: Node) -> arithmetic.Element:
    if name == "pow" and arithmetic.is_simple_exponent(operands[1]):
        return function(*operands)
    return graph.invoke(name, lambda *parameters: arithmetic.parts(function(*parameters))[0], operands)


def _function(graph: Trace, called: AnyJaxpr, operands: list[Value], used: tuple[bool, ...]) -> list[Value]:
    """Call a jaxpr, or write it in place, in the form that its size asks for."""
    if graph.form.is_settled:
        return evaluate(graph, called, operands, used)
    size = cost.measure(called, used)
    form = cost.form_of_function(size, graph.form)
    operands = [x if flag else UNUSED for x, flag in zip(operands, needs(called, used).inputs, strict=True)]
    taken = sum(x.size for x in operands if not isinstance(x, Input | Table))
    given = sum(shape_of(aval).size for aval, is_used in zip(called.out_avals, used, strict=True) if is_used)
    if graph.makes_calls and size.is_called and not cost.is_fused(size, taken, given):
        return call(graph, "f", (called, used), form, lambda passed: evaluate(graph, called, passed, used), operands)
    with graph.shaped(form):
        operands = [to_scalars(graph, x) if isinstance(x, View) and not graph.is_long(x) else x for x in operands]
        return evaluate(graph, called, operands, used)
