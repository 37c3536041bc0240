"""Trace users' functions, so that equal computations share compiled code and none can go stale.

A function is traced on every call, which is quick. Compiled code is then looked up by what the trace
computes, never by which Python object made it.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxode.jax_versions import is_jaxpr, open_jaxpr, shape_of

# Derivative rules are Python closures that are made anew by each trace; their own trace stands in for them.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
_NO_JVP = {"custom_vjp_call", "pure_callback", "io_callback", "ffi_call"}
_LARGEST_BUILT_IN = 2**20


@dataclass(frozen=True)
class Traced:
    """A function whose closed-over arrays have become its first argument. Equal ones compute the same."""

    key: Hashable
    has_jvp: bool
    jaxpr: Any = field(compare=False)

    def __call__(self, closure: Any, *args: Any) -> Any:
        """Evaluate the function, which returns one array."""
        return jax.core.eval_jaxpr(*open_jaxpr(self.jaxpr), *closure, *jax.tree.leaves(args))[0]


def trace(function: Callable[..., Any], *args: Any) -> tuple[Traced, list[Any]]:
    """Trace a function that returns one array. Return it, and the arrays that it closes over."""
    closed = jax.make_jaxpr(lambda *args: function(*args))(*args)  # The lambda keeps JAX from reusing an older trace.
    jaxpr, constants = open_jaxpr(closed)
    hoisted = {index: value for index, value in enumerate(constants) if not _is_structural(value)}
    shapes = [*(shape_of(jaxpr.constvars[index].aval) for index in hoisted), *map(shape_of, closed.in_avals)]

    def converted(*operands: Any) -> Any:
        values = dict(enumerate(constants)) | dict(zip(hoisted, operands, strict=False))
        return jax.core.eval_jaxpr(jaxpr, list(values.values()), *operands[len(hoisted) :])

    if hoisted:
        closed = jax.make_jaxpr(converted)(*shapes)
    names: set[str] = set()
    keys = [_fingerprint(closed, names)]
    if names & {"custom_jvp_call", "custom_vjp_call"}:
        keys.append(_derivative_fingerprint(converted, shapes))
    return Traced(tuple(keys), not names & _NO_JVP, closed), list(hoisted.values())


def _is_structural(value: Any) -> bool:
    """Indices, masks and sparse matrices are built into the code, where they shape the Jacobian's pattern."""
    if isinstance(value, jax.core.Tracer) or jnp.issubdtype(value.dtype, jax.dtypes.extended) or value.size > _LARGEST_BUILT_IN:
        return False
    return not jnp.issubdtype(value.dtype, jnp.inexact) or value.ndim > 1 and np.mean(np.asarray(value) == 0) >= 0.25


def _derivative_fingerprint(function: Callable[..., Any], shapes: list[Any]) -> Hashable:
    def pullback(*operands: Any) -> Any:
        results, backward = jax.vjp(function, *operands)
        return backward(results)

    try:
        return _fingerprint(jax.make_jaxpr(pullback)(*shapes), set())
    except (ValueError, TypeError, NotImplementedError):  # It has no reverse derivative, so never share it.
        return object()


def _fingerprint(value: Any, names: set[str]) -> Hashable:
    """Reduce a jaxpr, or a parameter in one, to nested tuples. Note the primitives met in `names`."""
    if isinstance(value, tuple | list):
        return type(value), *(_fingerprint(item, names) for item in value)
    if isinstance(value, float | complex | np.generic) or hasattr(value, "__array__"):
        if jnp.issubdtype(jnp.result_type(value), jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    if not is_jaxpr(value):
        return value if isinstance(value, Hashable) else object()
    jaxpr, constants = open_jaxpr(value)
    numbers = {variable: index for index, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def atoms(atoms: Any) -> tuple[Hashable, ...]:
        return tuple((x.aval, _fingerprint(x.val, names)) if isinstance(x, Literal) else numbers[x] for x in atoms)

    parts: list[Hashable] = [tuple(variable.aval for variable in numbers), _fingerprint(list(constants), names)]
    for equation in jaxpr.eqns:
        names.add(equation.primitive.name)
        inner = set() if equation.primitive.name == "custom_jvp_call" else names
        params = tuple((key, _fingerprint(item, inner)) for key, item in equation.params.items() if key not in _RULES)
        parts.append((equation.primitive, atoms(equation.invars), params))
        numbers |= {variable: len(numbers) + index for index, variable in enumerate(equation.outvars)}
    return *parts, atoms(jaxpr.outvars)
