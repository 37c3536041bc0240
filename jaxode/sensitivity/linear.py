"""A linear map that JAX treats as opaque, with its transpose given.

It lets one derivative rule serve both modes: `jvp` runs the map, and `grad` runs its transpose. Under `jacfwd` and
`jacrev` it collects the vectors that one matrix is applied to, so that they can share their work.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, export
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxode.core.lists import replaced
from jaxode.jaxprs.private import typed_like

Map = Callable[[Any, Any], Any]  # Takes what is fixed, and what it is linear in; both are pytrees.
Axes = list[int | None]


class Way(NamedTuple):
    """A linear map in one direction, forwards or backwards.

    Attributes:
        one: Applies it. It must be differentiable, for higher derivatives.
        many: Applies it to each row of a stack, and is never differentiated; or None if that would save nothing.
    """

    one: Map
    many: Map | None = None

    def wrapped(self, wrap: Callable[[Map, int], Map]) -> "Way":
        """Change both functions by one that also takes the number of axes for the stack."""
        return Way(wrap(self.one, 0), self.many and wrap(self.many, 1))


# Its operands are `count` fixed ones, and then those that it is linear in. If it `is_stacked`, they have a first axis
# for the vectors, as its results do.
linear_p = Primitive("jaxode_linear")
linear_p.multiple_results = True


def linear_map(forward: Way, backward: Way, fixed: Any, x: Any, like: Any) -> Any:
    """Return `forward.one(fixed, x)`, which is shaped like `like`; `backward` is its transpose."""
    (constants, fixed_tree), (operands, x_tree), (results, y_tree) = map(jax.tree.flatten, (fixed, x, like))
    x64 = jax.config.values["jax_enable_x64"]

    def flattened(way: Way, tree: jax.tree_util.PyTreeDef) -> Way:
        def apply(function: Map, fixed: list[Array], x: list[Array]) -> list[Array]:
            with jax.enable_x64(x64):  # JAX lowers it outside the caller's contexts.
                return jax.tree.leaves(function(jax.tree.unflatten(fixed_tree, fixed), jax.tree.unflatten(tree, x)))

        return way.wrapped(lambda function, _: lambda fixed, x: apply(function, fixed, x))

    ways = {"forward": flattened(forward, x_tree), "backward": flattened(backward, y_tree)}
    avals = tuple(jax.typeof(result).update(weak_type=False) for result in results)
    changes = linear_p.bind(*constants, *operands, count=len(constants), avals=avals, is_stacked=False, **ways)
    return jax.tree.unflatten(y_tree, changes)


def _apply(*operands: Array, count: int, forward: Way, is_stacked: bool, **_: object) -> list[Array]:
    fixed = list(operands[:count])
    x = list(operands[count:])
    if not is_stacked:
        return forward.one(fixed, x)
    if len(x[0]) == 1:
        return [y[None] for y in forward.one(fixed, [rows[0] for rows in x])]
    return (forward.many or jax.vmap(forward.one, (None, 0)))(fixed, x)


def _jvp(primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], **params: Any) -> tuple[Any, Any]:
    moving = [index for index, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    singly: dict[str, Any] = params | {"forward": Way(params["forward"].one)}

    def of_moving(*values: Array) -> list[Array]:
        return _apply(*replaced(primals, moving, values), **singly)

    changes = jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])[1]
    return linear_p.bind(*primals, **params), changes


def _transpose(
    cotangents: Sequence[Array | ad.Zero], *operands: Any, count: int, forward: Way, backward: Way, **params: Any
) -> list[Array | None]:
    """If a stack may yet be made of the cotangents, the choice of how to apply the transpose must wait."""
    fixed = operands[:count]
    x = operands[count:]
    avals = tuple((own.aval if ad.is_undefined_primal(own) else jax.typeof(own)).update(weak_type=False) for own in x)
    params |= {"count": count, "forward": backward, "backward": forward, "avals": avals}
    apply = _apply if backward.many is None else linear_p.bind
    results = apply(*fixed, *map(ad.instantiate_zeros, cotangents), **params)
    return [None] * count + [y if ad.is_undefined_primal(own) else None for y, own in zip(results, x, strict=True)]


def _batch(operands: Sequence[Array], axes: Axes, **params: Any) -> tuple[list[Array], list[int]]:
    batched = [(x, axis) for x, axis in zip(operands, axes, strict=True) if axis is not None]
    size = batched[0][0].shape[batched[0][1]]
    count = params["count"]
    spread = next(filter(None, (jax.typeof(x).sharding.spec[axis] for x, axis in batched)), None)
    has_many = params["forward"].many is not None or params["backward"].many is not None
    is_plain = spread is None and not export.is_symbolic_dim(size) and size > 0
    if has_many and is_plain and all(axis is None for axis in axes[:count]):
        return _more_vectors(operands, axes, size, **params), [0] * len(params["avals"])
    return _more_matrices(operands, axes, size, spread, **params), [int(params["is_stacked"])] * len(params["avals"])


def _with_axis(aval: ShapedArray, position: int, size: int, spread: object = None) -> ShapedArray:
    """Insert an axis, which is spread over the devices as given."""
    shape = list(aval.shape)
    spec = [*aval.sharding.spec, *[None] * aval.ndim][: aval.ndim]
    shape.insert(position, size)
    spec.insert(position, spread)
    return typed_like(aval, tuple(shape), aval.dtype, *spec)


def _more_vectors(
    operands: Sequence[Array],
    axes: Axes,
    size: int,
    *,
    count: int,
    avals: tuple[ShapedArray, ...],
    is_stacked: bool,
    **ways: Way,
) -> list[Array]:
    """Make a stack along a new axis, or merge that with the stack that there is."""
    x = [batching.bdim_at_front(rows, axis, size) for rows, axis in zip(operands[count:], axes[count:], strict=True)]
    if not is_stacked:
        avals = tuple(_with_axis(aval, 0, size) for aval in avals)
        return linear_p.bind(*operands[:count], *x, count=count, avals=avals, is_stacked=True, **ways)
    inner = avals[0].shape[0]
    x = [rows.reshape(size * inner, *rows.shape[2:]) for rows in x]
    avals = tuple(aval.update(shape=(size * inner, *aval.shape[1:])) for aval in avals)
    results = linear_p.bind(*operands[:count], *x, count=count, avals=avals, is_stacked=True, **ways)
    return [y.reshape(size, inner, *y.shape[1:]) for y in results]


def _more_matrices(
    operands: Sequence[Array],
    axes: Axes,
    size: int,
    spread: object,
    *,
    count: int,
    forward: Way,
    backward: Way,
    avals: tuple[ShapedArray, ...],
    is_stacked: bool,
) -> list[Array]:
    """Map over a new axis, which comes after that of any stack."""
    fixed_axes = list(axes[:count])
    are_mapped = [axis is not None for axis in axes[count:]]
    x = [
        own if axis is None else jnp.moveaxis(own, axis, int(is_stacked))
        for own, axis in zip(operands[count:], axes[count:], strict=True)
    ]

    def mapped_forward(function: Map, position: int) -> Map:
        x_axes = [position if is_mapped else None for is_mapped in are_mapped]
        return jax.vmap(function, (fixed_axes, x_axes), position, axis_size=size)

    def mapped_backward(function: Map, position: int) -> Map:
        def apply(fixed: list[Array], cotangents: list[Array]) -> list[Array]:
            results = jax.vmap(function, (fixed_axes, position), position)(fixed, cotangents)
            return [y if is_mapped else jnp.sum(y, position) for y, is_mapped in zip(results, are_mapped, strict=True)]

        return apply

    ways = {"forward": forward.wrapped(mapped_forward), "backward": backward.wrapped(mapped_backward)}
    avals = tuple(_with_axis(aval, int(is_stacked), size, spread) for aval in avals)
    return linear_p.bind(*operands[:count], *x, count=count, avals=avals, is_stacked=is_stacked, **ways)


linear_p.def_impl(_apply)
linear_p.def_abstract_eval(lambda *operands, avals, **_: avals)
mlir.register_lowering(linear_p, mlir.lower_fun(_apply))
ad.primitive_jvps[linear_p] = _jvp
ad.primitive_transposes[linear_p] = _transpose
batching.primitive_batchers[linear_p] = _batch
