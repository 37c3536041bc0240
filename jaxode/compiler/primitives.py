"""What a program may ask of the kernel beyond JAX's own primitives. None of these is differentiated."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching

from jaxode.core.lists import replaced
from jaxode.jaxprs.private import AnyJaxpr, evaluate_jaxpr, open_jaxpr, shape_of
from jaxode.sparse.elimination import Elimination
from jaxode.sparse.pattern import Pattern


def _one_at_a_time(
    primitive: Primitive, operands: Sequence[Array], axes: Sequence[int | None], **params: Hashable
) -> tuple[Array, int]:
    """The batching rule of these primitives: apply one to each item of the batch in turn, with `lax.map`."""

    def apply(items: list[Array | None]) -> Array:
        own = (operand if item is None else item for operand, item in zip(operands, items, strict=True))
        return primitive.bind(*own, **params)

    batches = [None if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True)]
    return lax.map(apply, batches), 0


def _primitive(name: str, result_type: Callable[..., ShapedArray]) -> Primitive:
    """Define a primitive with one result, whose shape and dtype `result_type` gives."""
    primitive = Primitive(f"jaxode_{name}")
    primitive.def_abstract_eval(result_type)
    batching.primitive_batchers[primitive] = partial(_one_at_a_time, primitive)
    return primitive


def _jacobian_type(*closure: ShapedArray, product: AnyJaxpr, pattern: Pattern) -> ShapedArray:
    return ShapedArray((pattern.count,), product.out_avals[0].dtype)


def _factors_type(entries: ShapedArray, floor: ShapedArray, plan: Elimination) -> ShapedArray:
    return ShapedArray((plan.length,), entries.dtype)


def _solution_type(matrix: ShapedArray, b: ShapedArray, **params: Hashable) -> ShapedArray:
    return ShapedArray(b.shape, b.dtype)


def _product_type(entries: ShapedArray, x: ShapedArray, pattern: Pattern) -> ShapedArray:
    stack = entries.shape[:-1] or x.shape[:-1]
    return ShapedArray((*stack, pattern.size), x.dtype)


_jacobian_p = _primitive("jacobian", _jacobian_type)
_factor_p = _primitive("factor", _factors_type)
_substitute_p = _primitive("substitute", _solution_type)
_multiply_p = _primitive("multiply", _product_type)
# Solves A x = b: it factors A, with exchanges of rows, and then substitutes. Unlike the others, it also runs on XLA.
solve_p = _primitive("solve", _solution_type)


def jacobian(product: Callable[[Array], Array], like: Array, pattern: Pattern) -> Array:
    """Return the entries of a matrix J, in the order of its pattern. Entries that are not finite become 0.

    Args:
        product: The linear function v -> J v.
        like: An array with the shape and dtype of v.
        pattern: Where J can be non-zero.
    """
    original = jax.make_jaxpr(product)(like)
    # The traced values that `product` closes over must become operands of the primitive.
    _, closure = open_jaxpr(original)
    traced = {position: value for position, value in enumerate(closure) if isinstance(value, jax.core.Tracer)}

    def with_operands(operands: dict[int, Array], direction: Array) -> list[Array]:
        constants = replaced(closure, operands.keys(), operands.values())
        return evaluate_jaxpr(original, direction, constants=constants)

    shapes = {position: shape_of(jax.typeof(value)) for position, value in traced.items()}
    closed = jax.make_jaxpr(with_operands)(shapes, like)
    return _jacobian_p.bind(*lax.stop_gradient(list(traced.values())), product=closed, pattern=pattern)


def factor(entries: Array, floor: Array, plan: Elimination) -> Array:
    """Return the LU factors of a matrix, as one vector that is laid out as `Elimination` describes.

    `entries` are in the order of the matrix's pattern. If the plan exchanges no rows, a pivot whose size is not above
    `floor` becomes NaN.
    """
    return _factor_p.bind(lax.stop_gradient(entries), lax.stop_gradient(floor), plan=plan)


def substitute(factors: Array, b: Array, plan: Elimination, is_transposed: bool = False) -> Array:
    """Solve A x = b, or Aᵀ x = b, given the `factors` of A. `b` is one right-hand side, or a stack of them."""
    factors, b = lax.stop_gradient((factors, b.astype(factors.dtype)))
    return _substitute_p.bind(factors, b, plan=plan, is_transposed=is_transposed)


def multiply(entries: Array, x: Array, pattern: Pattern) -> Array:
    """Return A x, given the `entries` of A in the order of its pattern. Either A or x may be a stack."""
    return _multiply_p.bind(*lax.stop_gradient((entries, x)), pattern=pattern)
