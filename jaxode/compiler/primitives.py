"""What a program may ask of the kernel beyond JAX's own primitives. None of these is differentiated."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching

from jaxode.core.lists import replaced
from jaxode.jaxprs.private import evaluate_jaxpr, open_jaxpr, shape_of
from jaxode.sparse.elimination import Elimination
from jaxode.sparse.pattern import Pattern


def _one_at_a_time(
    primitive: Primitive, operands: Sequence[Array], axes: Sequence[int | None], **params: Hashable
) -> tuple[Array, int]:
    def apply(rows: list[Array | None]) -> Array:
        return primitive.bind(*(x if row is None else row for x, row in zip(operands, rows, strict=True)), **params)

    moved = [None if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True)]
    return lax.map(apply, moved), 0


def _primitive(name: str, result: Callable[..., jax.core.ShapedArray]) -> Primitive:
    primitive = Primitive(f"jaxode_{name}")
    primitive.def_abstract_eval(result)
    batching.primitive_batchers[primitive] = partial(_one_at_a_time, primitive)
    return primitive


_jacobian_p = _primitive(
    "jacobian", lambda *_, product, pattern: jax.core.ShapedArray((pattern.count,), product.out_avals[0].dtype)
)
_factor_p = _primitive("factor", lambda entries, _, plan: jax.core.ShapedArray((plan.length,), entries.dtype))
_substitute_p = _primitive("substitute", lambda _, b, **__: jax.core.ShapedArray(b.shape, b.dtype))
_multiply_p = _primitive(
    "multiply",
    lambda entries, x, pattern: jax.core.ShapedArray((*(entries.shape[:-1] or x.shape[:-1]), pattern.size), x.dtype),
)
# Factors with exchanges and substitutes. Unlike the others, it also runs on XLA.
solve_p = _primitive("solve", lambda _, b, plan, pattern: jax.core.ShapedArray(b.shape, b.dtype))


def jacobian(product: Callable[[Array], Array], like: Array, pattern: Pattern) -> Array:
    """Return the entries of the matrix that `product` multiplies by. Those that are not finite become 0."""
    original = jax.make_jaxpr(product)(like)
    closure = open_jaxpr(original)[1]
    traced = {k: value for k, value in enumerate(closure) if isinstance(value, jax.core.Tracer)}

    def converted(operands: dict[int, Array], direction: Array) -> list[Array]:
        return evaluate_jaxpr(original, direction, constants=replaced(closure, operands, operands.values()))

    closed = jax.make_jaxpr(converted)({k: shape_of(jax.typeof(x)) for k, x in traced.items()}, like)
    return _jacobian_p.bind(*lax.stop_gradient(list(traced.values())), product=closed, pattern=pattern)


def factor(entries: Array, floor: Array, plan: Elimination) -> Array:
    """Return the factors of a matrix. Without exchanges, a pivot that is not above `floor` becomes NaN."""
    return _factor_p.bind(lax.stop_gradient(entries), lax.stop_gradient(floor), plan=plan)


def substitute(factors: Array, b: Array, plan: Elimination, is_transposed: bool = False) -> Array:
    """Solve for a right-hand side, or for each in a stack; with the matrix that was factored, or its transpose."""
    factors, b = lax.stop_gradient((factors, b.astype(factors.dtype)))
    return _substitute_p.bind(factors, b, plan=plan, is_transposed=is_transposed)


def multiply(entries: Array, x: Array, pattern: Pattern) -> Array:
    """Multiply a vector by a sparse matrix. Either may be a stack."""
    return _multiply_p.bind(*lax.stop_gradient((entries, x)), pattern=pattern)
