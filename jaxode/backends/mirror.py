"""Run a batched function with the axes of its small arrays reversed, which puts the batch axis last.

`vmap` moves the batch axis to the front, wherever it was told to keep it. A loop over such an array has the state's
few components innermost, and neither vectorises on a CPU nor coalesces on a GPU.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxode.compiler.trace.arithmetic import REAL_RULES
from jaxode.jaxprs.interpreter import ArrayRewriter, all_equations
from jaxode.jaxprs.liveness import Flags
from jaxode.jaxprs.private import Constant, Scan, bind, evaluate_jaxpr, shape_of

_Rule = Callable[..., Any]


def _flip(axes: Sequence[int], rank: int) -> tuple[int, ...]:
    return tuple(rank - 1 - axis for axis in reversed(axes))


def _reshape(x: Any, new_sizes: Sequence[int], dimensions: Any, **_: Any) -> Any:
    if dimensions is None and [n for n in x.shape[::-1] if n != 1] == [n for n in new_sizes if n != 1]:
        return lax.reshape(x, new_sizes[::-1])
    return lax.reshape(x.T, new_sizes, dimensions).T


def _reduction(name: str) -> _Rule:
    return lambda x, axes, **_: getattr(lax, name)(x, _flip(axes, x.ndim))


# Each takes the primitive's parameters as they were, and operands with their axes reversed.
_RULES: dict[str, _Rule] = {
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions, **_: lax.broadcast_in_dim(
        x, shape[::-1], _flip(broadcast_dimensions, len(shape))
    ),
    "slice": lambda x, start_indices, limit_indices, strides: lax.slice(
        x, start_indices[::-1], limit_indices[::-1], strides and strides[::-1]
    ),
    "squeeze": lambda x, dimensions: lax.squeeze(x, _flip(dimensions, x.ndim)),
    "transpose": lambda x, permutation: lax.transpose(x, _flip(permutation, x.ndim)),
    "rev": lambda x, dimensions: lax.rev(x, _flip(dimensions, x.ndim)),
    "pad": lambda x, fill, padding_config: lax.pad(x, fill, padding_config[::-1]),
    "concatenate": lambda *xs, dimension: lax.concatenate(xs, xs[0].ndim - 1 - dimension),
    "stack": lambda *xs, axis: jnp.stack(xs, xs[0].ndim - axis),
    "unstack": lambda x, axis: jnp.unstack(x, axis=x.ndim - 1 - axis),
    "split": lambda x, sizes, axis: lax.split(x, sizes, x.ndim - 1 - axis),
    "reshape": _reshape,
    **{name: _reduction(name) for name in ("reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or")},
}


class _Mirror(ArrayRewriter):
    """Evaluates jaxprs, holding every array of at most `largest` elements with its axes reversed."""

    def __init__(self, largest: int) -> None:
        self.largest = largest

    def flip(self, values: Sequence[Any]) -> list[Array]:
        """Pass between the arrays as they were and as they are held."""
        return [x.T if jnp.ndim(x) > 1 and x.size <= self.largest else x for x in values]

    def constant(self, value: Constant, shape: jax.ShapeDtypeStruct) -> Array:
        return self.flip([value])[0]

    def scan(self, equation: JaxprEqn, scan: Scan[Array]) -> None:
        """A scan runs along the first axis, so it is given its arrays as they were."""

    def primitive(self, equation: JaxprEqn, operands: list[Array], used: Flags) -> Sequence[Array]:
        name = equation.primitive.name
        params = equation.params
        if all(shape_of(atom.aval).size <= self.largest for atom in [*equation.invars, *equation.outvars]):
            if name in REAL_RULES and name != "bitcast_convert_type":  # That one can add or remove an axis.
                return bind(equation)(*operands)
            if name in _RULES:
                results = _RULES[name](*map(jnp.asarray, operands), **params)
                return results if equation.primitive.multiple_results else [results]
        return self.flip(bind(equation)(*self.flip(operands)))


def mirrored(function: Callable[[], Any], largest: int) -> Any:
    """Return `function()`, computed with the axes reversed of every array that has at most `largest` elements."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    mirror = _Mirror(largest)
    if any(equation.primitive.name == "dot_general" for equation in all_equations(closed)):
        results = evaluate_jaxpr(closed)  # Matrix products run faster as they are.
    else:
        results = mirror.flip(mirror.run(closed, []))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
