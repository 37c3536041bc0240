"""JAX's primitives on long arrays. What has no rule here is written out scalar by scalar."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial

import numpy as np
from jax.extend.core import JaxprEqn

from jaxode.compiler.graph.folding import FOLDS
from jaxode.compiler.graph.memory import Input, Table
from jaxode.compiler.trace.arithmetic import Rule, parts
from jaxode.compiler.trace.arrays import COMBINERS, REARRANGEMENTS, SCATTERS
from jaxode.compiler.trace.rolled import indexing, products
from jaxode.compiler.trace.rolled.forms import Value, constants, table, to_view
from jaxode.compiler.trace.rolled.fusion import computed
from jaxode.compiler.trace.rolled.views import View
from jaxode.compiler.trace.state import Trace
from jaxode.jaxprs.private import shape_of

_SIMPLE = {"add", "add_any", "sub", "mul", "neg", "abs", "square", "select_n", "convert_element_type", "real", "imag"}
_DEAR = 10  # The cost of any other operation.
_ON_CONSTANTS: dict[str, Callable[..., object]] = {
    **{name: FOLDS[name] for name in ("add", "sub", "mul", "neg", "and", "or", "eq", "ne", "lt", "le", "gt", "ge")},
    "not": np.invert,
    "max": np.maximum,
    "min": np.minimum,
    "sign": np.sign,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases, mode="clip"),
}


def _on_constants(graph: Trace, name: str, operands: Sequence[Value], dtype: np.dtype) -> np.ndarray | None:
    """Indices are computed by elementwise primitives too, so constants must stay known."""
    if name not in _ON_CONSTANTS and name not in ("convert_element_type", "div", "rem"):
        return None
    known = []
    for operand in operands:
        if (values := constants(graph, operand)) is None:
            return None
        known.append(values)
    if name == "convert_element_type":  # NumPy does not saturate, and warns of a lost imaginary part.
        return known[0].astype(dtype) if np.can_cast(known[0].dtype, dtype, "same_kind") else None
    if name in ("div", "rem") and dtype.kind in "iu" and np.any(known[1] <= 0):
        return None
    with np.errstate(all="ignore"):
        return np.asarray(
            (np.divide if name == "div" and dtype.kind == "c" else (_ON_CONSTANTS | FOLDS)[name])(*known), dtype
        )


def elementwise(graph: Trace, equation: JaxprEqn, function: Rule, operands: Sequence[Value]) -> View:
    """Apply an elementwise primitive."""
    name = equation.primitive.name
    dtype = shape_of(equation.outvars[0].aval).dtype
    if (known := _on_constants(graph, name, operands, dtype)) is not None:
        return table(graph, known)
    views = [to_view(graph, operand) for operand in operands]
    if name == "select_n" and (which := constants(graph, views[0])) is not None:
        return views[1].with_codes(np.choose(which.astype(int), [case.codes for case in views[1:]], mode="clip"))
    return computed(function, views, dtype, 1 if name in _SIMPLE else _DEAR)


def apply(graph: Trace, equation: JaxprEqn, operands: Sequence[Value]) -> Sequence[Value] | None:
    """Apply a primitive that moves, indexes or reduces, or return None."""
    name = equation.primitive.name
    dtype = shape_of(equation.outvars[0].aval).dtype
    if name in REARRANGEMENTS and not all(isinstance(operand, np.ndarray) for operand in operands):
        codes = [to_view(graph, x).codes if x.size else np.empty(x.shape, np.int64) for x in operands]
        moved = REARRANGEMENTS[name](*codes, **equation.params)
        return [
            View(graph=graph, codes=np.asarray(x), dtype=dtype)
            for x in (moved if equation.primitive.multiple_results else [moved])
        ]
    if name in _INDEXED and all(operand.size for operand in operands):
        with graph.hoisted() if all(_is_fixed(graph, operand) for operand in operands) else nullcontext():
            return [_INDEXED[name](graph, equation, *operands)]
    return None


def _is_fixed(graph: Trace, value: Value) -> bool:
    if isinstance(value, np.ndarray):
        return all(node.block is graph.root for scalar in value.flat for node in parts(scalar))
    return value.is_fixed if isinstance(value, View) else isinstance(value, Table | Input)


def _iota(graph: Trace, equation: JaxprEqn) -> View:
    result = shape_of(equation.outvars[0].aval)
    line = np.indices(result.shape, result.dtype, sparse=True)[equation.params["dimension"]]
    return View(graph=graph, codes=np.broadcast_to(table(graph, line).codes, result.shape), dtype=result.dtype)


_INDEXED: dict[str, Callable[..., Value]] = {
    **{f"reduce_{name}": partial(products.reduction, name) for name in COMBINERS},
    **dict.fromkeys(SCATTERS, indexing.scatter),
    "dot_general": products.dot,
    "gather": indexing.gather,
    "iota": _iota,
    "dynamic_slice": indexing.dynamic_slice,
    "dynamic_update_slice": indexing.dynamic_update_slice,
}
