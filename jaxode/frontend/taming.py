"""Give roots and powers a slope of zero at zero, where it is infinite.

Such a slope usually meets a factor of zero, as in |v| v at rest or a tank that fills from empty, and the product
would be NaN. Anywhere else it holds for an instant only, which adds nothing to an integral. A root of the
parameters alone is left as it is: its slope would hold throughout, and the derivative really is infinite.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn, Literal, Var

from jaxode.core.jax_versions import AnyJaxpr, all_equations, bind, open_jaxpr, shape_of

_ROOTS = ("sqrt", "cbrt", "pow")


def _is_root(equation: JaxprEqn) -> bool:
    return equation.primitive.name in _ROOTS and shape_of(equation.outvars[0].aval).dtype.kind == "f"


def has_roots(closed: AnyJaxpr) -> bool:
    """Tell whether there is anything to tame."""
    return any(map(_is_root, all_equations(closed)))


def _tamed_root(equation: JaxprEqn, x: Array) -> Array:
    """Selects on both sides keep the NaN out of forward and of reverse mode. On values, they do nothing."""

    def held(value: Array) -> Array:
        return jnp.where(x != 0, value, lax.stop_gradient(value))

    return held(bind(equation)(held(x))[0])


@jax.custom_jvp
def _tamed_power(x: Array, exponent: Array) -> Array:
    return lax.pow(x, exponent)


@partial(_tamed_power.defjvp, symbolic_zeros=True)
def _tamed_power_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """JAX's own slope is NaN for 0 ** 0 too, which a matrix of the orders of reactions is full of.

    Each choice here depends on x alone or on the exponent alone, so that the kernel folds it away for constant ones.
    """
    (x, exponent), (dx, d_exponent) = primals, tangents
    value = _tamed_power(x, exponent)
    change = jnp.zeros_like(value) if isinstance(dx, SymbolicZero) else _slope_of_power(x, exponent) * dx
    if not isinstance(d_exponent, SymbolicZero):
        change += jnp.log(jnp.where(x == 0, 1, x)) * value * d_exponent
    return value, change


def _slope_of_power(x: Array, exponent: Array) -> Array:
    is_steep, reciprocal = exponent < 1, jnp.where(x == 0, 0, 1 / jnp.where(x == 0, 1, x))
    lowered = _tamed_power(x, jnp.where(is_steep, exponent, exponent - 1))
    return exponent.astype(x.dtype) * lowered * jnp.where(is_steep, reciprocal, 1)


def evaluate_tamed(closed: AnyJaxpr, operands: Sequence[Array], moving: Sequence[bool]) -> list[Array]:
    """Evaluate a jaxpr, taming the roots of all that follows from its `moving` operands."""
    jaxpr, constants = open_jaxpr(closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *operands], strict=True))
    moves = {id(variable) for variable, flag in zip(jaxpr.invars, moving, strict=True) if flag}

    def lookup(atom: Var | Literal) -> Array:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        given, name = list(map(lookup, equation.invars)), equation.primitive.name
        flags = [id(atom) in moves for atom in equation.invars]
        moves.update(map(id, equation.outvars) if any(flags) else ())
        if name == "jit" and has_roots(equation.params["jaxpr"]):
            results = evaluate_tamed(equation.params["jaxpr"], given, flags)
        elif _is_root(equation) and flags[0]:
            results = [_tamed_power(*map(jnp.asarray, given)) if name == "pow" else _tamed_root(equation, *given)]
        else:
            results = bind(equation)(*given)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(lookup, jaxpr.outvars))
