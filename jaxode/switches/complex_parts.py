"""Complex operations in terms of real ones, in which a pulse or a switch can be found and bounded."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxode.jaxprs.private import AnyJaxpr, bind, shape_of
from jaxode.jaxprs.table import MOVING

Parts = tuple[Array, Array]  # Real and imaginary.

_PART_BY_PART = MOVING | {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum"}


def _product(z: Parts, w: Parts) -> Parts:
    return z[0] * w[0] - z[1] * w[1], z[0] * w[1] + z[1] * w[0]


def _quotient(z: Parts, w: Parts) -> Parts:
    (real, imag) = _product(z, (w[0], -w[1]))
    size = w[0] ** 2 + w[1] ** 2
    return real / size, imag / size


def _whole_power(z: Parts, exponent: int) -> Parts:
    one = jnp.ones_like(z[0]), jnp.zeros_like(z[0])
    if exponent < 0:
        return _quotient(one, _whole_power(z, -exponent))
    if exponent < 2:
        return z if exponent else one
    half = _whole_power(z, exponent // 2)
    return _product(_product(half, half), z) if exponent % 2 else _product(half, half)


def _exp(z: Parts) -> Parts:
    size = jnp.exp(z[0])
    return size * jnp.cos(z[1]), size * jnp.sin(z[1])


def _power(z: Parts, w: Parts) -> Parts:
    return _exp(_product(w, (jnp.log(z[0] ** 2 + z[1] ** 2) / 2, jnp.arctan2(z[1], z[0]))))


def _tanh(z: Parts) -> Parts:
    real = jnp.tanh(z[0])
    imag = jnp.tan(z[1])
    return _quotient((real, imag), (jnp.ones_like(real), real * imag))


_FORMULAS: dict[str, Callable[..., Parts]] = {
    "mul": _product,
    "div": _quotient,
    "square": lambda z: _product(z, z),
    "conj": lambda z: (z[0], -z[1]),
    "exp": _exp,
    "pow": _power,
    "tanh": _tanh,
    "cosh": lambda z: (jnp.cosh(z[0]) * jnp.cos(z[1]), jnp.sinh(z[0]) * jnp.sin(z[1])),
    "sinh": lambda z: (jnp.sinh(z[0]) * jnp.cos(z[1]), jnp.cosh(z[0]) * jnp.sin(z[1])),
    "cos": lambda z: (jnp.cos(z[0]) * jnp.cosh(z[1]), -jnp.sin(z[0]) * jnp.sinh(z[1])),
    "sin": lambda z: (jnp.sin(z[0]) * jnp.cosh(z[1]), jnp.cos(z[0]) * jnp.sinh(z[1])),
}


def _split(x: Array) -> Parts:
    return (lax.real(x), lax.imag(x)) if jnp.iscomplexobj(x) else (x, jnp.zeros_like(x))


def in_real_parts(equation: JaxprEqn) -> AnyJaxpr | None:
    """Return a jaxpr that does an equation's work on the real and imaginary parts, or None if there is no formula."""
    name = equation.primitive.name
    result = shape_of(equation.outvars[0].aval)
    if name not in {*_FORMULAS, *_PART_BY_PART, "integer_pow", "select_n", "convert_element_type", "abs"}:
        return None

    def joined(real: Array, imag: Array) -> Array:
        real, imag = (jnp.broadcast_to(x, jnp.broadcast_shapes(real.shape, imag.shape)) for x in (real, imag))
        return lax.complex(*(x.astype(jnp.finfo(result.dtype).dtype) for x in (real, imag)))

    def evaluate(*operands: Array) -> list[Array]:
        if name in _PART_BY_PART:
            reals, imags = (bind(equation)(*parts) for parts in zip(*map(_split, operands), strict=True))
            return list(map(joined, reals, imags))
        if name == "select_n":
            return [joined(*(lax.select_n(operands[0], *x) for x in zip(*map(_split, operands[1:]), strict=True)))]
        z = _split(operands[0])
        if name == "abs":
            return [jnp.sqrt(z[0] ** 2 + z[1] ** 2)]
        if name == "convert_element_type":
            return [joined(*z) if result.dtype.kind == "c" else z[0].astype(result.dtype)]
        if name == "integer_pow":
            return [joined(*_whole_power(z, equation.params["y"]))]
        return [joined(*_FORMULAS[name](z, *map(_split, operands[1:])))]

    return jax.make_jaxpr(evaluate)(*(shape_of(atom.aval) for atom in equation.invars))
