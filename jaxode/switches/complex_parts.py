"""Complex operations in terms of real ones, in which a pulse or a switch can be found and bounded."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxode.jaxprs.private import AnyJaxpr, bind, shape_of
from jaxode.jaxprs.table import MOVING

Parts = tuple[Array, Array]  # Real and imaginary.

# These act on the real parts and on the imaginary parts separately.
_PART_BY_PART = MOVING | {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum"}


def _product(z: Parts, w: Parts) -> Parts:
    """(a + ib)(c + id) = (ac - bd) + i(ad + bc)."""
    a, b = z
    c, d = w
    return a * c - b * d, a * d + b * c


def _quotient(z: Parts, w: Parts) -> Parts:
    """z / w = z conj(w) / |w|^2."""
    real, imag = _product(z, (w[0], -w[1]))
    squared_modulus = w[0] ** 2 + w[1] ** 2
    return real / squared_modulus, imag / squared_modulus


def _whole_power(z: Parts, exponent: int) -> Parts:
    """Raise z to a whole power, by repeated squaring."""
    one = jnp.ones_like(z[0]), jnp.zeros_like(z[0])
    if exponent < 0:
        return _quotient(one, _whole_power(z, -exponent))
    if exponent < 2:
        return z if exponent else one
    half = _whole_power(z, exponent // 2)
    return _product(_product(half, half), z) if exponent % 2 else _product(half, half)


def _exp(z: Parts) -> Parts:
    """exp(x + iy) = exp(x) (cos y + i sin y)."""
    x, y = z
    modulus = jnp.exp(x)
    return modulus * jnp.cos(y), modulus * jnp.sin(y)


def _power(z: Parts, w: Parts) -> Parts:
    """z^w = exp(w log z), where log z = log |z| + i arg z."""
    x, y = z
    log_z = jnp.log(x**2 + y**2) / 2, jnp.arctan2(y, x)
    return _exp(_product(w, log_z))


def _tanh(z: Parts) -> Parts:
    """tanh(x + iy) = (tanh x + i tan y) / (1 + i tanh x tan y)."""
    tanh_x = jnp.tanh(z[0])
    tan_y = jnp.tan(z[1])
    return _quotient((tanh_x, tan_y), (jnp.ones_like(tanh_x), tanh_x * tan_y))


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
        """Build the equation's complex result from its parts."""
        shape = jnp.broadcast_shapes(real.shape, imag.shape)
        real = jnp.broadcast_to(real, shape)
        imag = jnp.broadcast_to(imag, shape)
        part_dtype = jnp.finfo(result.dtype).dtype
        return lax.complex(real.astype(part_dtype), imag.astype(part_dtype))

    def evaluate(*operands: Array) -> list[Array]:
        """Split the operands into parts, apply the primitive's formula, and join the result."""
        if name in _PART_BY_PART:
            reals, imags = zip(*map(_split, operands), strict=True)
            apply = bind(equation)
            return list(map(joined, apply(*reals), apply(*imags)))
        if name == "select_n":
            which, *cases = operands
            reals, imags = zip(*map(_split, cases), strict=True)
            return [joined(lax.select_n(which, *reals), lax.select_n(which, *imags))]
        z = _split(operands[0])
        if name == "abs":
            return [jnp.sqrt(z[0] ** 2 + z[1] ** 2)]
        if name == "convert_element_type":
            return [joined(*z) if result.dtype.kind == "c" else z[0].astype(result.dtype)]
        if name == "integer_pow":
            return [joined(*_whole_power(z, equation.params["y"]))]
        return [joined(*_FORMULAS[name](z, *map(_split, operands[1:])))]

    return jax.make_jaxpr(evaluate)(*(shape_of(atom.aval) for atom in equation.invars))
