"""Walk a jaxpr, adding its operations to a graph."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from jaxode.compiler import cost
from jaxode.compiler.graph.builder import Unsupported
from jaxode.compiler.graph.memory import Input, Table
from jaxode.compiler.graph.nodes import Node
from jaxode.compiler.trace import arithmetic
from jaxode.compiler.trace.arrays import INDEXED, MOVES
from jaxode.compiler.trace.calls import UNUSED, call
from jaxode.compiler.trace.control import CONTROL
from jaxode.compiler.trace.expansions import expansion
from jaxode.compiler.trace.factors import FACTORS
from jaxode.compiler.trace.jacobians import jacobian
from jaxode.compiler.trace.rolled import primitives as rolled
from jaxode.compiler.trace.rolled.forms import Value, to_scalars, to_view
from jaxode.compiler.trace.rolled.views import View
from jaxode.compiler.trace.state import Trace
from jaxode.compiler.trace.windows import checked_dtype, constant, elementwise
from jaxode.core.jax_versions import AnyJaxpr, called_jaxpr, needs, open_jaxpr, shape_of

# Each lane is a member, and branches are masked by lane, so `any_member` has nothing to reduce.
_IDENTITIES = {"copy", "copy_p", "stop_gradient", "name", "optimization_barrier", "pvary", "any_member"}
_WITH_JAXPRS = {**CONTROL, "jaxode_jacobian": jacobian}


def evaluate(
    graph: Trace, closed: AnyJaxpr, operands: Sequence[Value], wanted: tuple[bool, ...] | None = None
) -> list[Value]:
    """Add a jaxpr to the graph and return its results, of which only the `wanted` ones need be computed."""
    jaxpr, constants = open_jaxpr(closed)
    if jaxpr.effects:
        raise Unsupported("the function has side effects, such as printing or a callback", "Remove them.")
    values: dict[Var, Value] = dict(zip(jaxpr.invars, operands, strict=True))
    known = dict(zip(jaxpr.constvars, constants, strict=True))

    def lookup(atom: Var | Literal) -> Value:
        if isinstance(atom, Literal):
            return constant(graph, atom.val, shape_of(atom.aval).dtype)
        if atom in known:
            values[atom] = constant(graph, known.pop(atom), shape_of(atom.aval).dtype)
        return values.get(atom, UNUSED)

    for equation, used in needs(closed, wanted).equations:
        results = _apply(graph, equation, list(map(lookup, equation.invars)), used)
        for variable, x, is_used in zip(equation.outvars, results, used, strict=True):
            if is_used:
                values[variable] = to_scalars(graph, x) if isinstance(x, View) and not graph.is_long(x) else x
    return [lookup(atom) if wanted is None or wanted[k] else UNUSED for k, atom in enumerate(jaxpr.outvars)]


def _apply(graph: Trace, equation: JaxprEqn, operands: list[Value], used: tuple[bool, ...]) -> Sequence[Value]:
    name = equation.primitive.name
    if name == "any_member" and equation.params["rare"]:
        graph.rare.add(to_scalars(graph, operands[0]).item())
    if name == "copy" and isinstance(operands[0], Input) and isinstance(operands[0].dtype, np.dtype):
        return [to_view(graph, operands[0])]  # No longer an input, so functions are not built for it alone.
    if name in _IDENTITIES:
        return operands
    if (called := called_jaxpr(equation)) is not None:
        return _function(graph, called, operands, used)
    if name in _WITH_JAXPRS:
        return _WITH_JAXPRS[name](graph, partial(evaluate, graph), equation, operands)
    if name in FACTORS:
        return [FACTORS[name](graph, equation, *operands)]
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


def _invoke(graph: Trace, name: str, function: arithmetic.Rule, *operands: Node) -> arithmetic.Scalar:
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
