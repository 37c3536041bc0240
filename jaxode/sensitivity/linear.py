"""A linear map y = A x that JAX treats as opaque, with its transpose given.

It lets one derivative rule serve both modes: `jvp` runs the map, and `grad` runs its transpose. For a solve, A is the
Jacobian of the results, A x solves a tangent problem, and A^T w solves the adjoint. The matrix is never formed. It is
described by some `fixed` arrays, such as the solve's p and settings.

Under `jacfwd` and `jacrev`, `vmap` applies one matrix to many vectors. The primitive then collects the vectors in a
stack, so that they can share their work, and so that the mode can be chosen once their number is known.

The operands of the primitive are the fixed arrays, and then the leaves of x. Its parameters are:

    count       How many of the operands are fixed.
    forward     The `LinearOperator` for A, on lists of leaves.
    backward    The one for A^T.
    avals       The types of the results.
    is_stacked  Whether the leaves of x and the results have a first axis for a stack of vectors.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, export
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxode.core.lists import replaced
from jaxode.jaxprs.private import typed_like

LinearFunction = Callable[[Any, Any], Any]  # Takes the fixed arrays and x, and is linear in x. All are pytrees.
BatchAxes = list[int | None]  # For each operand, the axis that `vmap` maps over, or None.
Results = TypeVar("Results")


class LinearOperator(NamedTuple):
    """The functions that apply a matrix, or its transpose.

    Attributes:
        apply: Applies it to one vector. It must be differentiable, for higher derivatives.
        apply_to_stack: Applies it to each row of a stack, and is never differentiated; or None if that would save
            nothing over `vmap`.
    """

    apply: LinearFunction
    apply_to_stack: LinearFunction | None = None

    def wrapped(self, wrap: Callable[[LinearFunction, int], LinearFunction]) -> "LinearOperator":
        """Replace each function by `wrap(function, stack_axes)`, where `stack_axes` is 0 for `apply` and else 1."""
        return LinearOperator(
            apply=wrap(self.apply, 0),
            apply_to_stack=None if self.apply_to_stack is None else wrap(self.apply_to_stack, 1),
        )


linear_p = Primitive("jaxode_linear")
linear_p.multiple_results = True


def linear_map(forward: LinearOperator, backward: LinearOperator, fixed: object, x: object, like: Results) -> Results:
    """Return `forward.apply(fixed, x)`, as an operation whose transpose is `backward`.

    Args:
        forward: Applies the matrix.
        backward: Applies its transpose.
        fixed: A pytree of the arrays that the matrix depends on.
        x: The pytree that the result is linear in.
        like: A pytree with the shapes and dtypes of the result.
    """
    fixed_leaves, fixed_tree = jax.tree.flatten(fixed)
    x_leaves, x_tree = jax.tree.flatten(x)
    result_leaves, result_tree = jax.tree.flatten(like)
    x64 = jax.config.values["jax_enable_x64"]

    def on_leaves(operator: LinearOperator, vector_tree: jax.tree_util.PyTreeDef) -> LinearOperator:
        """Make an operator on pytrees take and return lists of leaves."""

        def apply(function: LinearFunction, fixed: list[Array], vector: list[Array]) -> list[Array]:
            with jax.enable_x64(x64):  # JAX lowers it outside the caller's contexts.
                result = function(jax.tree.unflatten(fixed_tree, fixed), jax.tree.unflatten(vector_tree, vector))
                return jax.tree.leaves(result)

        return operator.wrapped(lambda function, _: lambda fixed, vector: apply(function, fixed, vector))

    results = linear_p.bind(
        *fixed_leaves,
        *x_leaves,
        count=len(fixed_leaves),
        avals=tuple(jax.typeof(leaf).update(weak_type=False) for leaf in result_leaves),
        is_stacked=False,
        forward=on_leaves(forward, x_tree),
        backward=on_leaves(backward, result_tree),
    )
    return jax.tree.unflatten(result_tree, results)


def _apply(*operands: Array, count: int, forward: LinearOperator, is_stacked: bool, **_: object) -> list[Array]:
    """Evaluate the primitive. This is also what it is lowered to."""
    fixed = list(operands[:count])
    x = list(operands[count:])
    if not is_stacked:
        return forward.apply(fixed, x)
    if len(x[0]) == 1:
        return [y[None] for y in forward.apply(fixed, [rows[0] for rows in x])]
    apply_to_stack = forward.apply_to_stack or jax.vmap(forward.apply, in_axes=(None, 0))
    return apply_to_stack(fixed, x)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], **params: Any
) -> tuple[list[Array], list[Array]]:
    """Differentiate the primitive, for a higher derivative. Only `apply` can be differentiated, so only it is used."""
    moving = [index for index, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    without_stacking: dict[str, Any] = params | {"forward": LinearOperator(apply=params["forward"].apply)}

    def of_moving(*values: Array) -> list[Array]:
        return _apply(*replaced(primals, moving, values), **without_stacking)

    _, changes = jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])
    return linear_p.bind(*primals, **params), changes


def _transpose(
    cotangents: Sequence[Array | ad.Zero],
    *operands: Any,
    count: int,
    forward: LinearOperator,
    backward: LinearOperator,
    **params: Any,
) -> list[Array | None]:
    """Transpose the primitive in x, by exchanging its two operators."""
    fixed = operands[:count]
    x = operands[count:]
    x_avals = (leaf.aval if ad.is_undefined_primal(leaf) else jax.typeof(leaf) for leaf in x)
    avals = tuple(aval.update(weak_type=False) for aval in x_avals)
    params |= {"count": count, "forward": backward, "backward": forward, "avals": avals}
    # If `vmap` may yet make a stack of the cotangents, the choice of how to apply the transpose must wait for that.
    apply = _apply if backward.apply_to_stack is None else linear_p.bind
    results = apply(*fixed, *map(ad.instantiate_zeros, cotangents), **params)
    by_x = [result if ad.is_undefined_primal(leaf) else None for result, leaf in zip(results, x, strict=True)]
    return [None] * count + by_x


def _batch(operands: Sequence[Array], axes: BatchAxes, **params: Any) -> tuple[list[Array], list[int]]:
    """Apply `vmap` to the primitive. Return the results, and the axis of the batch in each."""
    batched = [(operand, axis) for operand, axis in zip(operands, axes, strict=True) if axis is not None]
    first_operand, first_axis = batched[0]
    size = first_operand.shape[first_axis]
    shardings = (jax.typeof(operand).sharding.spec[axis] for operand, axis in batched)
    sharding = next(filter(None, shardings), None)  # How the batch is spread over devices, if it is.
    result_count = len(params["avals"])

    gains_by_stacking = params["forward"].apply_to_stack is not None or params["backward"].apply_to_stack is not None
    can_stack = sharding is None and not export.is_symbolic_dim(size) and size > 0
    has_one_matrix = all(axis is None for axis in axes[: params["count"]])
    if gains_by_stacking and can_stack and has_one_matrix:
        return _batch_vectors(operands, axes, size, **params), [0] * result_count
    return _batch_matrices(operands, axes, size, sharding, **params), [int(params["is_stacked"])] * result_count


def _with_axis(aval: ShapedArray, position: int, size: int, sharding: object = None) -> ShapedArray:
    """Insert an axis into a type. `sharding` is its entry in a `PartitionSpec`."""
    shape = list(aval.shape)
    spec = [*aval.sharding.spec, *[None] * aval.ndim][: aval.ndim]  # Padded to an entry for each axis.
    shape.insert(position, size)
    spec.insert(position, sharding)
    return typed_like(aval, tuple(shape), aval.dtype, *spec)


def _batch_vectors(
    operands: Sequence[Array],
    axes: BatchAxes,
    size: int,
    *,
    count: int,
    avals: tuple[ShapedArray, ...],
    is_stacked: bool,
    **operators: LinearOperator,
) -> list[Array]:
    """Apply one matrix to a batch of vectors. The batch becomes the stack, or is merged with the stack there is."""
    fixed = operands[:count]
    x = [batching.bdim_at_front(leaf, axis, size) for leaf, axis in zip(operands[count:], axes[count:], strict=True)]
    if not is_stacked:
        avals = tuple(_with_axis(aval, 0, size) for aval in avals)
        return linear_p.bind(*fixed, *x, count=count, avals=avals, is_stacked=True, **operators)
    stack_size = avals[0].shape[0]
    x = [leaf.reshape(size * stack_size, *leaf.shape[2:]) for leaf in x]
    avals = tuple(aval.update(shape=(size * stack_size, *aval.shape[1:])) for aval in avals)
    results = linear_p.bind(*fixed, *x, count=count, avals=avals, is_stacked=True, **operators)
    return [result.reshape(size, stack_size, *result.shape[1:]) for result in results]


def _batch_matrices(
    operands: Sequence[Array],
    axes: BatchAxes,
    size: int,
    sharding: object,
    *,
    count: int,
    forward: LinearOperator,
    backward: LinearOperator,
    avals: tuple[ShapedArray, ...],
    is_stacked: bool,
) -> list[Array]:
    """Apply a batch of matrices, by putting `vmap` into both operators. Its axis comes after that of any stack."""
    batch_axis = int(is_stacked)
    fixed_axes = list(axes[:count])
    are_mapped = [axis is not None for axis in axes[count:]]
    x = [
        leaf if axis is None else jnp.moveaxis(leaf, axis, batch_axis)
        for leaf, axis in zip(operands[count:], axes[count:], strict=True)
    ]

    def mapped_forward(function: LinearFunction, axis: int) -> LinearFunction:
        x_axes = [axis if is_mapped else None for is_mapped in are_mapped]
        return jax.vmap(function, in_axes=(fixed_axes, x_axes), out_axes=axis, axis_size=size)

    def mapped_backward(function: LinearFunction, axis: int) -> LinearFunction:
        """A leaf of x that the whole batch shares gets the sum of the members' cotangents."""

        def apply(fixed: list[Array], cotangents: list[Array]) -> list[Array]:
            results = jax.vmap(function, in_axes=(fixed_axes, axis), out_axes=axis)(fixed, cotangents)
            return [y if is_mapped else jnp.sum(y, axis) for y, is_mapped in zip(results, are_mapped, strict=True)]

        return apply

    return linear_p.bind(
        *operands[:count],
        *x,
        count=count,
        avals=tuple(_with_axis(aval, batch_axis, size, sharding) for aval in avals),
        is_stacked=is_stacked,
        forward=forward.wrapped(mapped_forward),
        backward=backward.wrapped(mapped_backward),
    )


linear_p.def_impl(_apply)
linear_p.def_abstract_eval(lambda *operands, avals, **_: avals)
mlir.register_lowering(linear_p, mlir.lower_fun(_apply))
ad.primitive_jvps[linear_p] = _jvp
ad.primitive_transposes[linear_p] = _transpose
batching.primitive_batchers[linear_p] = _batch
