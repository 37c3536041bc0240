"""A linear map that JAX treats as opaque, with its transpose given.

It lets one derivative rule serve both modes: `jvp` runs the map, and `grad` runs its transpose.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxode.core.lists import replaced
from jaxode.jaxprs.private import typed_like

Map = Callable[[Any, Any], Any]

linear_p = Primitive("jaxode_linear")
linear_p.multiple_results = True


def linear_map(forward: Map, backward: Map, fixed: Any, x: Any, like: Any) -> Any:
    """Return `forward(fixed, x)`, which is linear in x and shaped like `like`; `backward` is its transpose.

    Both must be differentiable themselves, for higher derivatives.
    """
    (constants, fixed_tree), (operands, x_tree), (results, y_tree) = map(jax.tree.flatten, (fixed, x, like))

    def flattened(function: Map, tree: Any) -> Map:
        return lambda fixed, x: jax.tree.leaves(
            function(jax.tree.unflatten(fixed_tree, fixed), jax.tree.unflatten(tree, x))
        )

    avals = tuple(jax.typeof(result).update(weak_type=False) for result in results)
    maps = {"forward": flattened(forward, x_tree), "backward": flattened(backward, y_tree)}
    return jax.tree.unflatten(y_tree, linear_p.bind(*constants, *operands, count=len(constants), avals=avals, **maps))


def _apply(*operands: Any, count: int, forward: Map, **_: Any) -> list[Any]:
    return forward(list(operands[:count]), list(operands[count:]))


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> tuple[Any, Any]:
    moving = [index for index, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]

    def of_moving(*values: Any) -> list[Any]:
        return _apply(*replaced(primals, moving, values), **params)

    changes = jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])[1]
    return linear_p.bind(*primals, **params), changes


def _transpose(cotangents: Sequence[Any], *operands: Any, count: int, backward: Map, **_: Any) -> list[Any]:
    results = backward(list(operands[:count]), [ad.instantiate_zeros(cotangent) for cotangent in cotangents])
    return [None] * count + [
        r if ad.is_undefined_primal(x) else None for r, x in zip(results, operands[count:], strict=True)
    ]


def _batch(operands: Sequence[Any], axes: Sequence[Any], *, count: int, forward: Map, backward: Map, avals: Any) -> Any:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    fixed_axes, x_axes = list(axes[:count]), list(axes[count:])

    def batched_backward(fixed: Any, cotangents: Any) -> list[Any]:
        results = jax.vmap(backward, (fixed_axes, 0))(fixed, cotangents)
        return [
            jnp.sum(x, 0) if axis is None else jnp.moveaxis(x, 0, axis) for x, axis in zip(results, x_axes, strict=True)
        ]

    maps = {"forward": jax.vmap(forward, (fixed_axes, x_axes), axis_size=size), "backward": batched_backward}
    spread = [jax.typeof(x).sharding.spec[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None]
    leading = next(filter(None, spread), None)
    avals = tuple(typed_like(aval, (size, *aval.shape), aval.dtype, leading) for aval in avals)
    return linear_p.bind(*operands, count=count, avals=avals, **maps), [0] * len(avals)


linear_p.def_impl(_apply)
linear_p.def_abstract_eval(lambda *operands, avals, **_: avals)
mlir.register_lowering(linear_p, mlir.lower_fun(_apply))
ad.primitive_jvps[linear_p] = _jvp
ad.primitive_transposes[linear_p] = _transpose
batching.primitive_batchers[linear_p] = _batch
