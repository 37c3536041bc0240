"""Reading jaxprs, and everything else that differs between the supported versions of JAX."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn

_CALLS = {
    "jit": "jaxpr",
    "remat": "jaxpr",
    "remat2": "jaxpr",
    "call": "call_jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


def open_jaxpr(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    """Split a jaxpr, closed or not, into its equations and its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def is_jaxpr(value: Any) -> bool:
    """Tell whether a primitive's parameter is a jaxpr, closed or not."""
    return hasattr(value, "eqns")


def needed_equations(jaxpr: Any) -> list[JaxprEqn]:
    """List the equations that a jaxpr's results depend on."""
    used = {id(atom) for atom in jaxpr.outvars}
    equations = []
    for equation in reversed(jaxpr.eqns):
        if any(id(variable) in used for variable in equation.outvars):
            used.update(map(id, equation.invars))
            equations.append(equation)
    return equations[::-1]


def bind(equation: JaxprEqn) -> Callable[..., list[Any]]:
    """Return a function that applies the equation's primitive and lists its results."""
    primitive = equation.primitive

    def apply(*operands: Any) -> list[Any]:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
        return list(results) if primitive.multiple_results else [results]

    return apply


def called_jaxpr(equation: JaxprEqn) -> Any | None:
    """Return the jaxpr that a call-like equation stands for, or None for any other equation."""
    primitive: Any = equation.primitive
    if primitive.name == "call_hi_primitive":  # JAX 0.12 keeps searchsorted and einsum unexpanded.
        shapes = [shape_of(variable.aval) for variable in equation.invars]
        return jax.make_jaxpr(lambda *operands: primitive.to_lojax(*operands, **equation.params))(*shapes)
    return equation.params[_CALLS[primitive.name]] if primitive.name in _CALLS else None


def scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """Return how many operands of a scan are constants, and how many are carried."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].unpack()
    return len(constants), len(carried)


def shape_of(aval: Any) -> jax.ShapeDtypeStruct:
    """Reduce an abstract value to its shape and dtype."""
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=getattr(aval, "weak_type", False))
