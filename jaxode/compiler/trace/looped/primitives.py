"""JAX's primitives on long arrays. One that has no rule here is unrolled, scalar by scalar."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from jax.extend.core import JaxprEqn

from jaxode.compiler.graph.folding import FOLDS
from jaxode.compiler.graph.memory import Input, Table
from jaxode.compiler.trace.arrays import COMBINERS, REARRANGEMENTS, SCATTERS
from jaxode.compiler.trace.elements import Rule, parts
from jaxode.compiler.trace.looped import indexing, products
from jaxode.compiler.trace.looped.forms import Value, constant_view, known_values, to_view
from jaxode.compiler.trace.looped.fusion import computed
from jaxode.compiler.trace.looped.views import View
from jaxode.compiler.trace.state import Trace
from jaxode.jaxprs.private import shape_of

# To `fusion.py`, these cost one operation. Any other costs enough to be stored rather than computed again.
_SIMPLE = {"add", "add_any", "sub", "mul", "neg", "abs", "square", "select_n", "convert_element_type", "real", "imag"}
_EXPENSIVE_COST = 10

# NumPy's form of the primitives that are applied at once to arrays of constants.
_IN_NUMPY: dict[str, Callable[..., object]] = {
    **{name: FOLDS[name] for name in ("add", "sub", "mul", "div", "rem", "neg", "and", "or")},
    **{name: FOLDS[name] for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    "not": np.invert,
    "max": np.maximum,
    "min": np.minimum,
    "sign": np.sign,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases, mode="clip"),
}


def _fold_constants(name: str, operands: Sequence[Value], dtype: np.dtype) -> np.ndarray | None:
    """Apply an elementwise primitive in NumPy if its operands are constants and NumPy agrees with XLA; or return None.

    Indices are computed by elementwise primitives too, and a gather only rearranges a view if they stay known.
    """
    if name not in _IN_NUMPY and name != "convert_element_type":
        return None
    known = []
    for operand in operands:
        if (values := known_values(operand)) is None:
            return None
        known.append(values)
    if name == "convert_element_type":  # NumPy does not saturate, and warns of a lost imaginary part.
        return known[0].astype(dtype) if np.can_cast(known[0].dtype, dtype, "same_kind") else None
    if name in ("div", "rem") and dtype.kind in "iu" and np.any(known[1] <= 0):
        return None  # The scalar rule has XLA's values for a division by zero, and for an overflow.
    function = np.divide if name == "div" and dtype.kind == "c" else _IN_NUMPY[name]
    with np.errstate(all="ignore"):
        return np.asarray(function(*known), dtype)


def elementwise(graph: Trace, equation: JaxprEqn, function: Rule, operands: Sequence[Value]) -> View:
    """Apply an elementwise primitive, whose form on single elements is `function`."""
    name = equation.primitive.name
    dtype = shape_of(equation.outvars[0].aval).dtype
    if (known := _fold_constants(name, operands, dtype)) is not None:
        return constant_view(graph, known)
    views = [to_view(graph, operand) for operand in operands]
    if name == "select_n" and (which := known_values(views[0])) is not None:  # A known choice only moves data.
        cases = views[1:]
        return cases[0].with_codes(np.choose(which.astype(int), [case.codes for case in cases], mode="clip"))
    return computed(function, views, dtype, cost=1 if name in _SIMPLE else _EXPENSIVE_COST)


def apply(graph: Trace, equation: JaxprEqn, operands: Sequence[Value]) -> Sequence[Value] | None:
    """Apply a primitive that moves, indexes or reduces. Return its results, or None if it is to be unrolled."""
    name = equation.primitive.name
    if name in REARRANGEMENTS and not all(isinstance(operand, np.ndarray) for operand in operands):
        return _rearrange(graph, equation, operands)
    if name in _INDEXED and all(operand.size for operand in operands):
        with graph.hoisted_if(all(_is_fixed(graph, operand) for operand in operands)):
            return [_INDEXED[name](graph, equation, *operands)]
    return None


def _rearrange(graph: Trace, equation: JaxprEqn, operands: Sequence[Value]) -> list[View]:
    """Apply a primitive that only moves data, by moving the codes of its operands' views."""
    dtype = shape_of(equation.outvars[0].aval).dtype
    codes = [to_view(graph, x).codes if x.size else np.empty(x.shape, np.int64) for x in operands]
    moved = REARRANGEMENTS[equation.primitive.name](*codes, **equation.params)
    results = moved if equation.primitive.multiple_results else [moved]
    return [View(graph=graph, codes=np.asarray(result), dtype=dtype) for result in results]


def _is_fixed(graph: Trace, value: Value) -> bool:
    """Tell whether an array depends on the inputs alone."""
    if isinstance(value, np.ndarray):
        return all(node.block is graph.root for scalar in value.flat for node in parts(scalar))
    return value.is_fixed if isinstance(value, View) else isinstance(value, Table | Input)


def _iota(graph: Trace, equation: JaxprEqn) -> View:
    """Return 0, 1, 2, ... along one axis, repeated along the others."""
    result = shape_of(equation.outvars[0].aval)
    line = np.indices(result.shape, result.dtype, sparse=True)[equation.params["dimension"]]
    return View(graph=graph, codes=np.broadcast_to(constant_view(graph, line).codes, result.shape), dtype=result.dtype)


# The looped counterparts of `arrays.INDEXED`. Each takes the graph, the equation and its operands.
_INDEXED: dict[str, Callable[..., Value]] = {
    **{f"reduce_{name}": partial(products.reduction, name) for name in COMBINERS},
    **dict.fromkeys(SCATTERS, indexing.scatter),
    "dot_general": products.dot,
    "gather": indexing.gather,
    "iota": _iota,
    "dynamic_slice": indexing.dynamic_slice,
    "dynamic_update_slice": indexing.dynamic_update_slice,
}
