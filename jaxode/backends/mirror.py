"""Run a batched function with the axes of its small arrays reversed, which puts the batch axis last.

`vmap` moves the batch axis to the front, wherever it was told to keep it. A loop over such an array has the state's
few components innermost, and neither vectorises on a CPU nor coalesces on a GPU.

So the function is traced, and its trace is replayed with `x.T` held in place of each small array `x`. An elementwise
primitive needs no change, and those in `_RULES` get their axes renumbered. Any other has its operands transposed back.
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

_Rule = Callable[..., Any]  # Returns an array, or several if its primitive has several results.


def _flip(axes: Sequence[int], rank: int) -> tuple[int, ...]:
    """Return the numbers that some axes of `x` have in `x.T`, in reverse order. `rank` is `x.ndim`."""
    return tuple(rank - 1 - axis for axis in reversed(axes))


def _reshape(x: Array, new_sizes: Sequence[int], dimensions: Sequence[int] | None, **_: object) -> Array:
    """Reshape an array whose axes are reversed. Only adding or removing axes of length 1 needs no transposing."""
    old_lengths = [n for n in x.shape[::-1] if n != 1]
    new_lengths = [n for n in new_sizes if n != 1]
    if dimensions is None and old_lengths == new_lengths:
        return lax.reshape(x, new_sizes[::-1])
    return lax.reshape(x.T, new_sizes, dimensions).T


def _reduction(name: str) -> _Rule:
    """Return the rule for the reduction of this name in `lax`."""
    return lambda x, axes, **_: getattr(lax, name)(x, _flip(axes, x.ndim))


# Each rule takes the primitive's original parameters, and operands with their axes reversed.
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
        """Reverse the axes of the small arrays. That turns the original arrays into those that are held, and back."""
        return [x.T if jnp.ndim(x) > 1 and x.size <= self.largest else x for x in values]

    def constant(self, value: Constant, shape: jax.ShapeDtypeStruct) -> Array:
        """Return a constant of the trace as it is held."""
        return self.flip([value])[0]

    def scan(self, equation: JaxprEqn, scan: Scan[Array]) -> None:
        """Leave a scan to `primitive`. It runs along the first axis, so it must be given the original arrays."""

    def primitive(self, equation: JaxprEqn, operands: list[Array], used: Flags) -> Sequence[Array]:
        """Apply a primitive to arrays as they are held, and return its results as they are to be held."""
        name = equation.primitive.name
        params = equation.params
        if all(shape_of(atom.aval).size <= self.largest for atom in [*equation.invars, *equation.outvars]):
            if name in REAL_RULES and name != "bitcast_convert_type":  # A bitcast can add or remove an axis.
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
