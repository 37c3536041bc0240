"""Walk a jaxpr, adding its operations to a scalar graph."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxode.jax_versions import called_jaxpr, needed_equations, open_jaxpr, shape_of
from jaxode.scalar import arithmetic
from jaxode.scalar.arrays import INDEXED, MOVES
from jaxode.scalar.control import CONTROL
from jaxode.scalar.graph import Graph, Unsupported
from jaxode.scalar.memory import checked_dtype, constant, elementwise, scalars
from jaxode.scalar.rolled import primitives as rolled
from jaxode.scalar.rolled.forms import to_scalars
from jaxode.scalar.rolled.views import View

# Each lane is a member, and branches are masked by lane, so `any_member` has nothing to reduce.
_IDENTITIES = {"copy", "copy_p", "stop_gradient", "name", "optimization_barrier", "pvary", "any_member"}


def evaluate(graph: Graph, closed: Any, operands: Sequence[Any]) -> list[Any]:
    """Add a jaxpr to the graph and return its results. Each array is separate scalars, a `Memory` or a `View`."""
    jaxpr, constants = open_jaxpr(closed)
    values: dict[Any, Any] = dict(zip(jaxpr.invars, operands, strict=True))
    for variable, value in zip(jaxpr.constvars, constants, strict=True):
        values[variable] = constant(graph, value, variable.aval.dtype)

    def lookup(atom: Any) -> Any:
        return constant(graph, atom.val, shape_of(atom.aval).dtype) if isinstance(atom, Literal) else values[atom]

    if jaxpr.effects:
        raise Unsupported("the function has side effects, such as printing or a callback")
    for equation in needed_equations(jaxpr):
        results = _apply(graph, equation, [lookup(atom) for atom in equation.invars])
        results = [to_scalars(graph, x) if isinstance(x, View) and not graph.is_long(x) else x for x in results]
        values.update(zip(equation.outvars, results, strict=True))
    return [lookup(atom) for atom in jaxpr.outvars]


def _apply(graph: Graph, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    name, params = equation.primitive.name, equation.params
    if name == "any_member" and params["rare"]:
        graph.rare.add(scalars(graph, operands[0]).item())
    if name in _IDENTITIES:
        return operands
    if (called := called_jaxpr(equation)) is not None:
        return evaluate(graph, called, operands)
    if name in CONTROL:
        return CONTROL[name](graph, partial(evaluate, graph), operands, params)
    result: Any = equation.outvars[0].aval
    checked_dtype(result.dtype)
    if name == "convert_element_type" and shape_of(equation.invars[0].aval).dtype == result.dtype:
        return operands
    if name not in INDEXED and name not in MOVES:
        function = _scalar_function(equation)
        if graph.is_long(result):
            return [rolled.elementwise(graph, equation, function, operands)]
        graph.require(result.size)
        return [elementwise(function, *(scalars(graph, operand) for operand in operands))]
    if any(map(graph.is_long, [result, *operands])):
        if (results := rolled.apply(graph, equation, operands)) is not None:
            return results
        operands = [to_scalars(graph, x) if isinstance(x, View) else x for x in operands]
    if name in INDEXED:
        return [INDEXED[name](graph, result, *operands, **params)]
    moved = MOVES[name](*(scalars(graph, operand) for operand in operands), **params)
    return moved if equation.primitive.multiple_results else [np.asarray(moved, object)]


def _scalar_function(equation: JaxprEqn) -> Callable[..., Any]:
    name, params, result = equation.primitive.name, equation.params, shape_of(equation.outvars[0].aval)
    dtypes = [shape_of(atom.aval).dtype for atom in equation.invars]
    function = arithmetic.rule(name, any(dtype.kind == "c" for dtype in dtypes), params)
    if name == "bitcast_convert_type" and dtypes[0].itemsize != result.dtype.itemsize:
        raise Unsupported("it does not reinterpret bits across widths")
    if name == "mul" and params.get("out_dtype") is not None or name == "pow" and result.dtype.kind != "f":
        raise Unsupported(f"it has no rule for this form of the primitive '{name}'")
    return function
