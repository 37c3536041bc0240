"""Walk a jaxpr, adding its operations to a scalar graph."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxode.jax_versions import called_jaxpr, needed_equations, open_jaxpr, scan_counts, shape_of
from jaxode.scalar import arithmetic
from jaxode.scalar.arithmetic import assemble, parts
from jaxode.scalar.arrays import INDEXED, MOVES
from jaxode.scalar.graph import BOOL, Graph, Memory, Node, Unsupported, where
from jaxode.scalar.memory import Value, checked_dtype, constant, elementwise, scalars

# Each lane is a member, and branches are masked by lane, so `any_member` has nothing to reduce.
_IDENTITIES = {"copy", "copy_p", "stop_gradient", "name", "optimization_barrier", "pvary", "any_member"}


def evaluate(graph: Graph, closed: Any, operands: Sequence[Value]) -> list[Value]:
    """Add a jaxpr to the graph and return its results."""
    jaxpr, constants = open_jaxpr(closed)
    values: dict[Any, Value] = dict(zip(jaxpr.invars, operands, strict=True))
    for variable, value in zip(jaxpr.constvars, constants, strict=True):
        values[variable] = constant(graph, value, variable.aval.dtype)

    def lookup(atom: Any) -> Value:
        return constant(graph, atom.val, shape_of(atom.aval).dtype) if isinstance(atom, Literal) else values[atom]

    if jaxpr.effects:
        raise Unsupported("the function has side effects, such as printing or a callback")
    for equation in needed_equations(jaxpr):
        results = _apply(graph, equation, [lookup(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [lookup(atom) for atom in jaxpr.outvars]


def _apply(graph: Graph, equation: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
    name, params = equation.primitive.name, equation.params
    if name in _IDENTITIES:
        return operands
    if name in _CONTROL:
        return _CONTROL[name](graph, operands, params)
    if (called := called_jaxpr(equation)) is not None:
        return evaluate(graph, called, operands)
    result: Any = equation.outvars[0].aval
    checked_dtype(result.dtype)
    if name in INDEXED:
        return [INDEXED[name](graph, result, *operands, **params)]
    if name == "convert_element_type" and shape_of(equation.invars[0].aval).dtype == result.dtype:
        return operands
    if name in MOVES:
        moved = MOVES[name](*(scalars(graph, operand) for operand in operands), **params)
        return moved if equation.primitive.multiple_results else [np.asarray(moved, object)]
    dtypes = [shape_of(atom.aval).dtype for atom in equation.invars]
    function = arithmetic.rule(name, any(dtype.kind == "c" for dtype in dtypes), params)
    if name == "bitcast_convert_type" and dtypes[0].itemsize != result.dtype.itemsize:
        raise Unsupported("it does not reinterpret bits across widths")
    if name == "mul" and params.get("out_dtype") is not None or name == "pow" and result.dtype.kind != "f":
        raise Unsupported(f"it has no rule for this form of the primitive '{name}'")
    graph.require(result.size)
    return [elementwise(function, *(scalars(graph, operand) for operand in operands))]


def _in_place(value: Value) -> bool:
    return isinstance(value, Memory) and value.kind in ("output", "scratch")


def map_nodes(graph: Graph, function: Callable[..., Node], *lists: Sequence[Value]) -> list[Value]:
    """Map over the real scalars of matching lists of arrays. Memory written in place passes through."""

    def on_scalars(*items: Any) -> Any:
        return assemble([function(*nodes) for nodes in zip(*map(parts, items), strict=True)])

    return [
        values[0] if _in_place(values[0]) else elementwise(on_scalars, *(scalars(graph, v) for v in values))
        for values in zip(*lists, strict=True)
    ]


def _cond(graph: Graph, operands: list[Value], params: dict[str, Any]) -> list[Value]:
    index, branches = scalars(graph, operands[0]).item(), params["branches"]
    if params.get("branches_platforms") is not None:
        raise Unsupported("it has no rule for `lax.platform_dependent`")
    if index.op == "const":
        return evaluate(graph, branches[np.clip(index.attr, 0, len(branches) - 1)], operands[1:])
    if index.op == "convert" and index.args[0].dtype == BOOL and len(branches) == 2:
        conditions = [~index.args[0], index.args[0]]
    else:
        middle = [index.apply("eq", k) for k in range(1, len(branches) - 1)]
        conditions = [index <= 0, *middle, index >= len(branches) - 1]
    results = None
    for condition, branch in zip(conditions, branches, strict=True):
        results = _branch(graph, condition, branch, operands[1:], results)
    return results or []


def _branch(graph: Graph, condition: Node, jaxpr: Any, operands: list[Value], others: Any) -> list[Value]:
    """Run one branch where `condition` holds, and blend its results into those of the earlier ones."""
    mask = graph.current.mask & condition
    with graph.block(mask) as block:
        inside = map_nodes(graph, lambda node: node, evaluate(graph, jaxpr, operands))
        if others is not None:
            inside = map_nodes(graph, lambda new, old: where(condition, new, old), inside, others)
    branch = graph.append("branch", (mask,), None, block)

    def merge(node: Node, otherwise: Node | None = None) -> Node:
        if node.block is not block:
            return node
        return graph.append("merge", (branch, node, otherwise or node.like(0)), node.dtype, None)

    return map_nodes(graph, merge, inside, *([] if others is None else [others]))


def _while(graph: Graph, operands: list[Value], params: dict[str, Any]) -> list[Value]:
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    outer, carries = graph.current, []

    def carry(node: Node) -> Node:
        carries.append(Node("carry", (node,), node.dtype, None, graph.current))
        return carries[-1]

    def close(old: Node, new: Node) -> Node:
        old.args += (where(active, new, old),)
        return old

    with graph.block(outer.mask) as test:
        state = map_nodes(graph, carry, operands[second:])
        active = scalars(graph, evaluate(graph, params["cond_jaxpr"], operands[:first] + state)[0]).item()
        with graph.block(outer.mask & active) as body:
            map_nodes(graph, close, state, evaluate(graph, params["body_jaxpr"], operands[first:second] + state))
    loop = graph.append("loop", (body.mask,), None, (test, body, carries))
    for node in carries:
        node.attr, node.block = loop, outer
    return state


def _scan(graph: Graph, operands: list[Value], params: dict[str, Any]) -> list[Value]:
    """Unroll a scan; one too long for that exhausts the budget."""
    constants, carried = scan_counts(params)
    graph.require(params["length"])
    state = operands[constants : constants + carried]
    sequences = [scalars(graph, x) for x in operands[constants + carried :]]
    outputs = open_jaxpr(params["jaxpr"])[0].outvars[carried:]
    stacked = [np.empty((params["length"], *atom.aval.shape), object) for atom in outputs]
    for index in range(params["length"])[:: -1 if params["reverse"] else 1]:
        results = evaluate(graph, params["jaxpr"], operands[:constants] + state + [x[index, ...] for x in sequences])
        state = results[:carried]
        for stack, row in zip(stacked, results[carried:], strict=True):
            stack[index, ...] = scalars(graph, row)
    return [*state, *stacked]


_CONTROL = {"cond": _cond, "while": _while, "scan": _scan}
