"""Trace users' functions, so that equal computations share compiled code and none can go stale.

A function is traced on every call, which is quick. Compiled code is then looked up by what the trace
computes, never by which Python object made it.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxode.core.jax_versions import AnyJaxpr, is_jaxpr, open_jaxpr, replaced, shape_of, untyped_axes

Flat = Callable[[jax.Array, jax.Array], jax.Array]  # A function of the time and the flat state.

# Derivative rules are Python closures that are made anew by each trace; their own trace stands in for them.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
_NO_JVP = {"custom_vjp_call", "pure_callback", "io_callback", "ffi_call"}
_LARGEST_BUILT_IN = 2**25


@dataclass(frozen=True)
class Traced:
    """A function whose closed-over arrays have become its first argument. Equal ones compute the same."""

    key: tuple[Hashable, ...]
    has_jvp: bool
    jaxpr: AnyJaxpr = field(compare=False)

    @property
    def has_own_rules(self) -> bool:
        """Whether it holds a custom derivative rule, of which `key` covers only the first order."""
        return len(self.key) > 1

    def __call__(self, closure: Any, *args: Any) -> Any:
        """Evaluate the function, and list the leaves of its result."""
        return jax.core.eval_jaxpr(*open_jaxpr(self.jaxpr), *closure, *jax.tree.leaves(args))


def trace(function: Callable[..., Any], *args: Any, differentiated: bool = True) -> tuple[Traced, list[Any]]:
    """Trace a function. Return it, and the arrays that it closes over."""
    shapes = jax.tree.map(lambda x: x if isinstance(x, jax.ShapeDtypeStruct) else shape_of(jax.typeof(x)), args)
    with untyped_axes():
        return _trace(function, shapes, differentiated)


def _trace(function: Callable[..., Any], args: Any, differentiated: bool) -> tuple[Traced, list[Any]]:
    closed = jax.make_jaxpr(lambda *args: function(*args))(*args)  # The lambda keeps JAX from reusing an older trace.
    jaxpr, constants = open_jaxpr(closed)
    hoisted = {index: value for index, value in enumerate(constants) if not _is_structural(value)}
    shapes = [*(shape_of(jaxpr.constvars[index].aval) for index in hoisted), *map(shape_of, closed.in_avals)]

    def converted(*operands: Any) -> Any:
        return jax.core.eval_jaxpr(
            jaxpr, replaced(constants, hoisted, operands[: len(hoisted)]), *operands[len(hoisted) :]
        )

    if hoisted:
        closed = jax.make_jaxpr(converted)(*shapes)
    names: set[str] = set()
    keys = [fingerprint(closed, names)]
    if differentiated and names & {"custom_jvp_call", "custom_vjp_call"}:
        keys.append(_derivative_fingerprint(converted, shapes))
    return Traced(tuple(keys), not names & _NO_JVP, closed), list(hoisted.values())


def _is_structural(value: Any) -> bool:
    """Indices, masks and sparse matrices are built into the code, where they shape the Jacobian's pattern."""
    if (
        isinstance(value, jax.core.Tracer)
        or jnp.issubdtype(value.dtype, jax.dtypes.extended)
        or value.size > _LARGEST_BUILT_IN
    ):
        return False
    return not jnp.issubdtype(value.dtype, jnp.inexact) or value.ndim > 1 and np.mean(np.asarray(value) == 0) >= 0.25


def _derivative_fingerprint(function: Callable[..., Any], shapes: list[Any]) -> Hashable:
    def pullback(*operands: Any) -> Any:
        results, backward = jax.vjp(function, *operands)
        return backward(results)

    try:
        return fingerprint(jax.make_jaxpr(pullback)(*shapes), set())
    except (ValueError, TypeError, NotImplementedError):  # It has no reverse derivative, so never share it.
        return object()


def fingerprint(value: Any, names: set[str], labels: Sequence[str] = ()) -> Hashable:
    """Reduce a jaxpr, or a parameter in one, to nested tuples. Note the primitives met in `names`.

    Inputs that have `labels` go by those, and count only if they are used.
    """
    if isinstance(value, tuple | list):
        return type(value), *(fingerprint(item, names) for item in value)
    if isinstance(value, float | complex | np.generic) or hasattr(value, "__array__"):
        if jnp.issubdtype(jnp.result_type(value), jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    if not is_jaxpr(value):
        return value if isinstance(value, Hashable) else object()
    jaxpr, constants = open_jaxpr(value)
    numbers: dict[Any, Any] = {variable: index for index, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    numbers |= zip(jaxpr.invars, labels, strict=False)

    def atoms(atoms: Any) -> tuple[Hashable, ...]:
        return tuple((x.aval, fingerprint(x.val, names)) if isinstance(x, Literal) else numbers[x] for x in atoms)

    parts: list[Hashable] = [
        () if labels else tuple(variable.aval for variable in numbers),
        fingerprint(list(constants), names),
    ]
    for equation in jaxpr.eqns:
        names.add(equation.primitive.name)
        inner = set() if equation.primitive.name == "custom_jvp_call" else names
        params = tuple((key, fingerprint(item, inner)) for key, item in equation.params.items() if key not in _RULES)
        parts.append((equation.primitive, atoms(equation.invars), params))
        numbers |= {variable: (len(parts), index) for index, variable in enumerate(equation.outvars)}
    return *parts, atoms(jaxpr.outvars)
